#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <thread>
#include <unordered_map>
#include <vector>

#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>

#include "server/runtime/budget.hpp"
#include "server/runtime/hosted_queue.hpp"
#include "server/runtime/placement/binding.hpp"
#include "server/runtime/placement/node_memory.hpp"
#include "server/runtime/session.hpp"

namespace fairlane::runtime {

// Work for a shard. It is kept until the end of its turn, and with it the session that it refers to.
class Command {
 public:
  virtual ~Command() = default;
  virtual void run(Shard& shard) = 0;
};
using CommandPtr = std::unique_ptr<Command>;

template <class Action>
CommandPtr make_command(Action action) {
  struct Call final : Command {
    explicit Call(Action&& moved) : action(std::move(moved)) {}
    void run(Shard& shard) override { action(shard); }
    Action action;
  };
  return std::make_unique<Call>(std::move(action));
}

// The one thread that touches some queues. It works in turns: it reads the clock, runs the commands that
// have come in, advances the queues that changed, and flushes the sessions that have something to send.
// Between turns it sleeps.
class Shard {
 public:
  enum class Way : std::uint8_t {
    // The sending thread's private lane: its commands stay in order.
    lane,
    // The linearizable queue: the commands of all threads are in one order.
    line,
  };

  // One thread's way into the shard.
  class Entrance {
   public:
    explicit Entrance(Shard& shard)
        : shard_(shard), lane_(shard.lanes_.attach()), line_(shard.line_.attach()) {}
    void send(Way way, CommandPtr command);

   private:
    Shard& shard_;
    queues::LaneQueue<CommandPtr>::Handle lane_;
    queues::BoundedQueue<CommandPtr>::Handle line_;
  };

  struct Options {
    Place place;
    bool pin = true;
    // The most entrances at one time.
    std::size_t entrances = 1;
    core::Limits limits;
  };

  // Returns once the thread runs in its place.
  Shard(const Options& options, SharedBudget& budget);
  // Runs the commands that were sent, then drops the queues. No entrance may be left.
  ~Shard();

  const Place& place() const { return options_.place; }
  const Binding& binding() const { return binding_; }
  // For the runs of its queues.
  const NodeMemory& memory() const { return memory_; }

  // The rest is for commands.
  const core::Now& now() const { return now_; }
  // The queue's state, which is advanced at the end of this turn. Null if the queue is closed.
  core::Queue* open(const QueueRef& queue);
  static const core::Refusal& why_closed(const HostedQueue& queue) { return *queue.closed_; }
  void close(const QueueRef& queue, const core::Refusal& why);
  // Dropped if the shard stops first.
  void run_after(core::Duration delay, CommandPtr command);

 private:
  friend Session;
  struct Loop;

  void serve();
  void wake();
  void turn();
  void end_turn();
  void arm_timer();

  const Options options_;
  const NodeMemory memory_;
  Binding binding_;
  queues::LaneQueue<CommandPtr> lanes_;
  queues::BoundedQueue<CommandPtr> line_;
  std::unique_ptr<Loop> loop_;
  alignas(128) std::atomic<bool> turn_due_{false};

  // The shard thread's alone.
  alignas(128) ShardBudget budget_;
  core::Now now_;
  std::unordered_map<QueueRef, std::unique_ptr<core::Queue>> queues_;
  core::List<HostedQueue, &HostedQueue::changed_> changed_;
  core::Tree<HostedQueue, &HostedQueue::by_deadline_> deadlines_;
  std::vector<CommandPtr> commands_;
  std::vector<Session*> to_flush_;

  std::thread thread_;
};

}  // namespace fairlane::runtime
