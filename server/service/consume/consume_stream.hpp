#pragma once

#include <memory>
#include <vector>

#include "server/service/consume/event_buffer.hpp"
#include "server/service/consume/merger.hpp"
#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// One consumer of a queue. Its methods are for the call's loop.
//
// The listener hears the only partition of a queue directly. With several, a Merger stands between them. The
// consumer is then subscribed as soon as any partition answers, and the others are tried again and again. It
// ends when a partition that has answered ends.
class ConsumeStream final : public Pending, public std::enable_shared_from_this<ConsumeStream> {
 public:
  // `ended` runs once, on the loop, and without a refusal if the consumer has left and its acks are stored.
  ConsumeStream(ContextRef context, std::shared_ptr<ConsumeListener> listener, Finished ended)
      : context_(std::move(context)), listener_(std::move(listener)), ended_(std::move(ended)) {}

  // It creates the queue if need be. `first` is the settlement that came with the subscription.
  void start(std::string_view queue, Subscription subscription, Settlement first);
  // The rest is as in PartitionSubscription. There is no room before the notice Subscribed.
  void settle(Settlement settlement);
  bool has_room() const;
  void resume();
  void stop();
  void leave(Departure departure);
  void shut_down();

 private:
  enum class Stage : std::uint8_t { consuming, stopping, stopped, leaving, ended };

  // The subscription to one partition.
  struct Feed {
    // Null between attempts.
    std::shared_ptr<PartitionSubscription> subscription;
    // Only where there are several.
    std::shared_ptr<EventBuffer> events;
    enum class State : std::uint8_t {
      connecting,
      unreachable,
      subscribed,
      stopped
    } state = State::connecting;

    bool answered() const {
      return subscription && (events ? state >= State::subscribed : subscription->subscribed());
    }
  };

  void cancel() override;
  bool finished() const override { return stage_ == Stage::ended; }

  void connect(std::uint32_t partition);
  void feed_ended(std::uint32_t partition, const Outcome& outcome);
  void retry(std::uint32_t partition, const Refusal& refusal);
  template <class Action>
  void part(Stage stage, Action action);
  void end_if_parted();
  void end(Outcome outcome);

  // These are for several partitions.
  void drain(std::uint32_t partition);
  void take(std::uint32_t partition, const Notice& notice);
  void tell_partitions();

  const ContextRef context_;
  std::shared_ptr<ConsumeListener> listener_;
  Finished ended_;
  Stage stage_ = Stage::consuming;
  // What it ends with if the partitions end well.
  Outcome outcome_;
  Subscription subscription_;
  EntryRef queue_;
  // By partition.
  std::vector<Feed> feeds_;

  std::optional<Merger> merger_;
  ConsumeListener::Flow flow_ = ConsumeListener::Flow::open;
};

}  // namespace fairlane::service
