#pragma once

#include <memory>
#include <optional>
#include <variant>

#include "server/core/admission.hpp"
#include "server/core/clients.hpp"
#include "server/core/group.hpp"

namespace fairlane::core {

// One queue, as a deterministic state machine. Commands and the time come in through these methods, and
// effects go out through Publisher and Outlet. One thread, its shard's, owns it.
//
// Commands only record what happened. Messages go out in advance(), which the owner calls after each
// group of commands and at next_deadline().
class Queue {
 public:
  Queue(QueueConfig config, const Limits& limits, Budget& budget);
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;
  ~Queue();

  void publish(Publisher& publisher, Publication publication, const Now& now);
  void withdraw(Publisher& publisher, const Now& now) { admission_.withdraw(publisher, now.steady); }

  // The consumer is valid until leave() or Outlet::end, and the outlet must outlive it.
  std::variant<Consumer*, Refusal> subscribe(const Subscription& subscription, Outlet& outlet);
  std::optional<Refusal> settle(Consumer& consumer, const Settlement& settlement, const Now& now);
  // Its outlet has room again.
  void resume(Consumer& consumer) { group_->resume(consumer); }
  // It gets no more messages, and keeps those that it holds.
  void stop(Consumer& consumer) { group_->stop(consumer); }
  void leave(Consumer& consumer, Departure departure, const Now& now);

  void advance(const Now& now);
  Time next_deadline() const;

  // Ends every consumer and paused publisher, and drops every message.
  void close(const Refusal& why);

  const QueueConfig& config() const { return config_; }
  QueueTotals totals() const;
  QueueStats stats(const Now& now);

 private:
  void store(Client& client, Publisher& publisher, Publication& publication, const Now& now);
  void retire(const Slice& slice);

  const QueueConfig config_;
  const Limits limits_;
  Clients clients_;
  Admission admission_;
  std::unique_ptr<Group> group_;
  MessageId next_id_{1};
  std::uint64_t backlog_messages_ = 0;
  std::uint64_t backlog_bytes_ = 0;
  // The time of the latest command that can retire messages.
  Time now_;
};

}  // namespace fairlane::core
