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

// Sends one thread's commands to the shards. Each method returns at once, and its answer is given on the
// shard. All commands for one session must go through one sender, which keeps them in order.
class CommandSender {
 public:
  // Given its thread's NUMA node, the sender holds back the commands of streams, so that one cycle serves
  // many. The thread then has to call release() before it sleeps, and as soon as overdue() is true.
  explicit CommandSender(Broker& broker, std::optional<int> numa_node = std::nullopt);
  ~CommandSender();

  bool holding() const;
  bool overdue() const;
  // This may run the shards' cycles on the calling thread, so the caller must not hold a session's lock.
  void release();

  void publish(const QueueRef& queue, std::shared_ptr<PublishSession> session, core::Publication publication);
  void withdraw(const QueueRef& queue, std::shared_ptr<PublishSession> session);

  void subscribe(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                 model::Subscription subscription);
  void settle(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Settlement settlement);
  void resume(const QueueRef& queue, std::shared_ptr<ConsumeSession> session);
  // Stops deliveries to the consumer. The consumer leaves gracefully at once if it holds no messages, and
  // otherwise after `grace`, unless leave() comes first.
  void stop(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Duration grace);
  void leave(const QueueRef& queue, std::shared_ptr<ConsumeSession> session, model::Departure departure);

  // One entry for each queue asked for, in the same order. The entry of a closed queue is empty.
  using Inspection = std::vector<std::optional<model::QueueStats>>;
  void inspect(const std::vector<QueueRef>& queues, model::Detail detail,
               std::function<void(Inspection)> done);

  // Runs any action on the queue's shard. This is not meant for the message path.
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
