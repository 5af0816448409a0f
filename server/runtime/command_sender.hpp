#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "server/core/dispatch/group.hpp"
#include "server/model/stats.hpp"
#include "server/runtime/broker.hpp"
#include "server/runtime/session.hpp"

namespace fairlane::core {
class Queue;
}

namespace fairlane::runtime {

// One thread's way to every shard. Its methods send a command and return at once; the answer comes on the
// shard. All commands for one session go through one port, which keeps them in order.
class CommandSender {
 public:
  // A port that is told its thread's node holds the commands of streams back, so that one turn serves many.
  // Its thread has to call release() before it sleeps, and as soon as they are overdue.
  explicit CommandSender(Broker& broker, std::optional<int> numa_node = std::nullopt);
  ~CommandSender();

  bool holding() const;
  bool overdue() const;
  // It may take the shards' turns on this thread, so the caller must hold no session's lock.
  void release();

  void publish(const QueueRef& queue, std::shared_ptr<PublishSession> session, core::Publication publication);
  void withdraw(const QueueRef& queue, std::shared_ptr<PublishSession> session);

  void subscribe(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                 model::Subscription subscription);
  void settle(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Settlement settlement);
  void resume(const QueueRef& queue, std::shared_ptr<ConsumeSession> session);
  // Ends its deliveries. It leaves gracefully at once if it holds nothing, and otherwise after `patience`
  // unless leave() comes first.
  void stop(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Duration grace);
  void leave(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Departure departure);

  // In the order of the queues asked for; empty for one that has closed.
  using Inspection = std::vector<std::optional<model::QueueStats>>;
  void inspect(const std::vector<QueueRef>& queues, model::Detail detail,
               std::function<void(Inspection)> done);

  // For what is not on the message path.
  void run(const QueueRef& queue, std::function<void(Shard&)> action);

  // Ends the queue's consumers and paused publishers, drops its messages from memory and refuses all later
  // commands. Requests that wait for the disk are still answered.
  void close(const QueueRef& queue, model::Refusal why);

 private:
  struct Senders;
  using ConsumeSessionRef = std::shared_ptr<ConsumeSession>;

  template <class Action>
  void in_order(const QueueRef& queue, std::shared_ptr<PublishSession> session, Action action);
  template <class Action>
  void with_consumer(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, Action action);
  static void depart(Shard& shard, core::Queue& queue, const ConsumeSessionRef& session,
                     model::Departure departure);
  static core::Queue* open_for(Shard& shard, const QueueRef& queue, const ConsumeSession& session);

  std::unique_ptr<Senders> senders_;
};

}  // namespace fairlane::runtime
