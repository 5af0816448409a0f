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

// The owner of some queues. It works in turns: it reads the clock, runs the commands that have come in,
// advances the queues that changed, and flushes the sessions that have something to send. Between turns its
// thread sleeps.
//
// Waking that thread costs more than most turns do. So a thread of the same node that brings commands to an
// idle shard takes the turn itself. It never waits for one: a busy shard is left to its own thread. "On the
// shard" means within a turn, whichever thread has it.
class Shard {
  // One for each engine, attached when first used.
  using Handles = std::array<std::unique_ptr<IngressQueue::Handle>, max_engines>;

 public:
  // One thread's way into the shard.
  class Sender {
   public:
    explicit Sender(Shard& shard) : shard_(shard) {}
    // `engine` is an index in engines().
    void send(std::size_t engine, CommandPtr command);

    // The same as send(), but the shard need not notice until release().
    void hold(std::size_t engine, CommandPtr command);
    bool holding() const { return held_ != 0; }
    // It may take the turn if the caller is on the shard's node, so it must hold no session's lock.
    void release(int numa_node);

   private:
    void push(std::size_t engine, CommandPtr command);

    Shard& shard_;
    Handles handles_;
    // A bit for each engine.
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

  // Returns once the thread runs in its place.
  Shard(const Options& options, SharedBudget& budget);
  // After drain(). No sender may be left.
  ~Shard();

  std::size_t index() const { return options_.index; }
  const Place& place() const { return options_.place; }
  const Binding& binding() const { return binding_; }
  // For the runs of its queues.
  const NodeMemory& memory() const { return memory_; }

  // From any thread. It takes a lock, so it is not for what happens with each request.
  template <class Action>
  void post(Action action) {
    post_command(make_command(std::move(action)));
  }
  // Before any command for the queue. It waits until the queue has its contents.
  void restore(const QueueRef& queue, core::Recovered contents);
  // Waits until its consumers get no more messages, and returns how many they hold.
  std::uint64_t stop_consumers();
  // Waits until the calls of its consumers have the revocations of all that they hold.
  void revoke_held();
  // Whether a queue that was closed has had its last commit. Only on the shard.
  static bool is_fully_closed(const HostedQueue& queue) { return queue.closed_ && queue.state_ == nullptr; }
  // Closes every queue, and waits for their last commits.
  void drain();

  // The rest is for commands.
  const model::Now& now() const { return now_; }
  // Runs action(shard) now, or if the queue is still being created, in order once start() is called.
  template <class Action>
  void when_started(HostedQueue& queue, Action& action) {
    queue.deferred_ ? queue.deferred_->push_back(make_command(std::move(action))) : action(*this);
  }
  // Only from post().
  void start(HostedQueue& queue);
  // The queue's state, which is advanced at the end of this turn. Null if the queue is closed.
  core::Queue* open(const QueueRef& queue);
  QueueState* open_state(const QueueRef& queue);
  // The same as open(), but not null before a closed queue has answered its last publisher.
  core::Queue* open_for_publishers(const QueueRef& queue);
  static const model::Refusal& why_closed(const HostedQueue& queue) { return *queue.closed_; }
  void close(const QueueRef& queue, const model::Refusal& why);
  // Until the end of the turn, for a session that no command holds.
  void keep_alive(std::shared_ptr<void> session) { kept_alive_.push_back(std::move(session)); }
  // Dropped if the shard stops first.
  void run_after(model::Duration delay, CommandPtr command);
  // The same, and dropped too if the result is destroyed first, which must be on the shard.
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
  // Each is made when it is first used, and serves all of the shard's queues that have its engine.
  std::mutex ingress_mutex_;
  std::array<std::unique_ptr<IngressQueue>, max_engines> ingress_queues_;
  std::unique_ptr<Loop> loop_;
  // A bit for each engine whose inlet may have commands. While any is set, a turn is on its way.
  alignas(128) std::atomic<std::uint32_t> pending_engines_{0};

  // Held for each turn. It guards all that follows, and the loop's timer and handles.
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
