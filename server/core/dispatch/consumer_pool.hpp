#pragma once

#include <cstdint>
#include <utility>

#include "server/core/dispatch/consumer.hpp"
#include "server/core/dispatch/group_context.hpp"
#include "server/core/dispatch/tag_limits.hpp"

namespace fairlane::core {

// Owns a group's consumers, and knows how many more messages each may take and which is served first.
//
// with_credit() holds exactly the consumers whose credit is above zero, in the order of their rank. Whoever
// changes a consumer's state, window, leases or messages in flight calls rerank() to keep that true.
class ConsumerPool {
 public:
  using All = List<Consumer, &Consumer::in_group>;
  using Ranking = Tree<Consumer, &Consumer::with_credit>;

  class Listener {
   public:
    virtual ~Listener() = default;
    // The consumer has gone from no credit to some, or is being removed.
    virtual void unblock(Consumer& consumer) = 0;
  };

  ConsumerPool(const GroupContext& group, TagLimits& tag_limits) : group_(group), tag_limits_(tag_limits) {}
  // Call it before adding a consumer.
  void set_listener(Listener& listener) { listener_ = &listener; }

  Consumer& add(Group& group, const Subscription& subscription, Client& client, DeliverySink& sink);
  // Destroys a consumer that is stopped and holds nothing.
  void remove(Consumer& consumer, Time now);

  // Follow each of these with rerank().
  void set_window(Consumer& consumer, std::uint32_t max_in_flight);
  void begin_silence(Consumer& consumer, Consumer::Silence silence);
  void end_silence(Consumer& consumer);
  void rerank(Consumer& consumer);

  // One consumer at a time can be reserved for suspect messages, and has no credit for others meanwhile.
  // Null ends the reservation.
  void reserve(Consumer* consumer);
  Consumer* reserved() const { return reserved_; }
  // Lets the reserved consumer be served without ranking it among the others. Follow it with reserve().
  Consumer* lift_reservation() { return std::exchange(reserved_, nullptr); }

  std::uint64_t credit(const Consumer& consumer) const {
    return &consumer == reserved_ ? 0 : window_left(consumer);
  }
  // The credit that the consumer would have if it were not reserved.
  std::uint64_t window_left(const Consumer& consumer) const;
  // Whether the consumer is silent while another one answers.
  bool may_have_hung(const Consumer& consumer) const { return consumer.silence && answering_ > 0; }

  All& all() { return all_; }
  const All& all() const { return all_; }
  Ranking& with_credit() { return with_credit_; }
  // The first of with_credit(), or null.
  Consumer* best() { return with_credit_.empty() ? nullptr : &*with_credit_.begin(); }
  std::uint32_t size() const { return size_; }
  // The sum of the consumers' windows. The reference stays valid and follows changes.
  const std::uint64_t& total_window() const { return total_window_; }

 private:
  void charge_memory(Consumer& consumer, std::int64_t bytes);
  void count_answering(int change);

  const GroupContext group_;
  TagLimits& tag_limits_;
  Listener* listener_ = nullptr;
  All all_;
  Ranking with_credit_;
  Consumer* reserved_ = nullptr;
  std::uint64_t total_window_ = 0;
  std::uint32_t size_ = 0;
  // The number of consumers that are not silent.
  std::uint32_t answering_ = 0;
  std::uint32_t last_id_ = 0;
};

}  // namespace fairlane::core
