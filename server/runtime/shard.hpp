#pragma once

#include <array>
#include <atomic>
#include <future>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>
#include <unordered_map>
#include <vector>

#include "server/runtime/budget/budget.hpp"
#include "server/runtime/hosted_queue.hpp"
#include "server/runtime/ingress/engine.hpp"
#include "server/runtime/placement/binding.hpp"
#include "server/runtime/placement/node_memory.hpp"
#include "server/runtime/session.hpp"

namespace fairlane::core {
class Queue;
}

namespace fairlane::runtime {

// A shard owns some of the broker's queues, and works in cycles. In each cycle it reads the clock, runs the
// commands that have come in, advances the queues that changed, and flushes the sessions that have something
// to send. Between cycles its thread sleeps.
//
// Waking that thread costs more than most cycles do. So when a thread on the same NUMA node brings commands
// to an idle shard, it runs the cycle itself. It never waits for a busy shard, which is left to its own
// thread. "On the shard" means within a cycle, whichever thread runs it.
class Shard {
  // One handle for each engine, attached when it is first used.
  using Handles = std::array<std::unique_ptr<IngressQueue::Handle>, max_engines>;

 public:
  // Sends one thread's commands to the shard.
  class Sender {
   public:
    explicit Sender(Shard& shard) : shard_(shard) {}
    // `engine` is an index in engines().
    void send(std::size_t engine, CommandPtr command);

    // The same as send(), but the shard need not notice until release().
    void hold(std::size_t engine, CommandPtr command);
    bool holding() const { return held_ != 0; }
    // A caller on the shard's node may run a cycle here, so it must not hold a session's lock.
    void release(int numa_node);

   private:
    void push(std::size_t engine, CommandPtr command);

    Shard& shard_;
    Handles handles_;
    // A bit for each engine that has held commands.
    std::uint32_t held_ = 0;
  };

  struct Options {
    std::size_t index = 0;
    Place place;
    bool pin = true;
    // The most senders at one time.
    std::size_t senders = 1;
    core::Limits limits;
  };

  // Returns once the shard's thread is running and has been bound to its CPUs.
  Shard(const Options& options, SharedBudget& budget);
  // Call drain() and destroy every Sender first.
  ~Shard();

  std::size_t index() const { return options_.index; }
  const Place& place() const { return options_.place; }
  const Binding& binding() const { return binding_; }
  // The memory in which the shard's queues allocate their runs.
  const NodeMemory& memory() const { return memory_; }

  // Runs action(shard) in a cycle. Any thread may call this. It locks, so keep it off the message path.
  template <class Action>
  void post(Action action) {
    post_command(make_command(std::move(action)));
  }
  // Gives a queue its recovered contents, and waits for that. Call this before any command for the queue.
  void restore(const QueueRef& queue, core::Recovered contents);
  // Waits until the shard's deliveries have stopped, and returns how many messages its consumers hold.
  std::uint64_t stop_consumers();
  // Revokes every message in flight, and waits until the consumers' calls have been given the revocations.
  void revoke_held();
  // Whether the queue is closed and its last commit has ended. Call this only on the shard.
  static bool is_fully_closed(const HostedQueue& queue) { return queue.closed_ && queue.state_ == nullptr; }
  // Closes every queue, and waits for their last commits.
  void drain();

  // The remaining methods may be called only on the shard.
  const model::Now& now() const { return now_; }
  // Runs action(shard) now, or if the queue is still being created, in order once start() is called.
  template <class Action>
  void when_started(HostedQueue& queue, Action& action) {
    queue.deferred_ ? queue.deferred_->push_back(make_command(std::move(action))) : action(*this);
  }
  // Runs the queue's deferred commands. Call this only from an action given to post().
  void start(HostedQueue& queue);
  // Returns the queue's state, which is advanced at the end of this cycle, or null if the queue is closed.
  core::Queue* open(const QueueRef& queue);
  QueueState* open_state(const QueueRef& queue);
  // Like open(), but a closed queue is still returned until it has answered its last publisher.
  core::Queue* open_for_publishers(const QueueRef& queue);
  static const model::Refusal& why_closed(const HostedQueue& queue) { return *queue.closed_; }
  void close(const QueueRef& queue, const model::Refusal& why);
  // Keeps a session that no command holds alive until the end of the cycle.
  void keep_alive(std::shared_ptr<void> session) { kept_alive_.push_back(std::move(session)); }
  // The command is dropped if the shard stops first.
  void run_after(model::Duration delay, CommandPtr command);
  // Like run_after(), but destroying the Timer also drops the command. Destroy it only on the shard.
  using Timer = std::shared_ptr<void>;
  [[nodiscard]] Timer start_timer(model::Duration delay, CommandPtr command);

 private:
  friend Session;
  struct Loop;

  void post_command(CommandPtr command);
  void serve();
  IngressQueue::Handle& handle(Handles& handles, std::size_t engine);
  bool mark_pending(std::uint32_t engines);
  void wake();
  void run_cycle(CommandPtr first = nullptr);
  void run_cycle_locked();
  void end_cycle();
  void arm_timer();

  const Options options_;
  const NodeMemory memory_;
  Binding binding_;
  // An ingress queue is made on first use, and serves all of the shard's queues that have its engine.
  std::mutex ingress_mutex_;
  std::array<std::unique_ptr<IngressQueue>, max_engines> ingress_queues_;
  std::unique_ptr<Loop> loop_;
  // A bit for each engine whose ingress queue may have commands. While any bit is set, a cycle is on its way.
  alignas(128) std::atomic<std::uint32_t> pending_engines_{0};

  // Held during each cycle. It guards all that follows, and the loop's timer and handles.
  alignas(128) std::mutex cycle_mutex_;
  ShardBudget budget_;
  model::Now now_;
  std::unordered_map<QueueRef, std::unique_ptr<QueueState>> queues_;
  bool draining_ = false;
  std::optional<std::promise<void>> drained_;
  core::List<HostedQueue, &HostedQueue::changed_> changed_;
  core::Tree<HostedQueue, &HostedQueue::by_deadline_> deadlines_;
  std::vector<CommandPtr> commands_;
  std::vector<Session*> to_flush_;
  std::vector<std::shared_ptr<void>> kept_alive_;

  std::thread thread_;
};

}  // namespace fairlane::runtime
