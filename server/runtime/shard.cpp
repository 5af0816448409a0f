#include "server/runtime/shard.hpp"

#include <pthread.h>

#include <bit>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/range/adaptor/reversed.hpp>

#include "common/check.hpp"
#include "server/runtime/queue_state.hpp"

namespace fairlane::runtime {
namespace {

namespace asio = boost::asio;

// The limit for each ingress queue. A longer cycle would delay the output of its first commands.
constexpr std::size_t commands_per_cycle = 64;

// The shard whose cycle this thread is running, if any.
thread_local Shard* this_shard = nullptr;

}  // namespace

void Session::flush_later() {
  FAIRLANE_CHECK(this_shard != nullptr);
  if (!std::exchange(flush_due_, true)) this_shard->to_flush_.push_back(this);
}

struct Shard::Loop {
  asio::io_context context{1};
  asio::steady_timer timer{context};
  model::Time armed_for = model::never;
  Handles handles;
};

void Shard::Sender::push(std::size_t engine, CommandPtr command) {
  while (!shard_.handle(handles_, engine).try_push(command)) {
    // The ingress queue may be full of held commands, which the shard has not been told about.
    if (shard_.mark_pending(1U << engine)) shard_.wake();
    std::this_thread::yield();
  }
}

void Shard::Sender::send(std::size_t engine, CommandPtr command) {
  push(engine, std::move(command));
  if (shard_.mark_pending(1U << engine)) shard_.wake();
}

void Shard::Sender::hold(std::size_t engine, CommandPtr command) {
  push(engine, std::move(command));
  held_ |= 1U << engine;
}

void Shard::Sender::release(int numa_node) {
  if (!shard_.mark_pending(std::exchange(held_, 0))) return;
  std::unique_lock lock(shard_.cycle_mutex_, std::defer_lock);
  if (numa_node != shard_.place().numa_node || !lock.try_lock()) return shard_.wake();
  shard_.run_cycle_locked();
}

Shard::Shard(const Options& options, SharedBudget& budget)
    : options_(options),
      memory_(options.pin ? NodeMemory(options.place.numa_node, options.index) : NodeMemory()),
      loop_(std::make_unique<Loop>()),
      budget_(budget) {
  std::promise<Binding> placed;
  std::future<Binding> binding = placed.get_future();
  thread_ = std::thread([this, placed = std::move(placed)]() mutable {
    pthread_setname_np(pthread_self(), ("fl-shard-" + std::to_string(options_.index)).c_str());
    placed.set_value(options_.pin ? bind_this_thread(options_.place) : leave_this_thread_unbound());
    serve();
  });
  binding_ = binding.get();
}

Shard::~Shard() {
  asio::post(loop_->context, [this] { loop_->context.stop(); });
  thread_.join();
}

void Shard::serve() {
  const auto keep_running = asio::make_work_guard(loop_->context);
  loop_->context.run();
  while (pending_engines_.load(std::memory_order_acquire) != 0) run_cycle();
}

IngressQueue::Handle& Shard::handle(Handles& handles, std::size_t engine) {
  if (!handles[engine]) {
    const std::lock_guard lock(ingress_mutex_);
    if (!ingress_queues_[engine]) ingress_queues_[engine] = engines()[engine].create(options_.senders + 1);
    handles[engine] = ingress_queues_[engine]->attach();
  }
  return *handles[engine];
}

// Returns whether the caller has to run or schedule a cycle. This update and the exchange in
// run_cycle_locked() are ordered one way or the other: either that cycle sees what was sent before this call,
// or this call finds that no cycle is on its way.
bool Shard::mark_pending(std::uint32_t engines) {
  return pending_engines_.fetch_or(engines, std::memory_order_acq_rel) == 0;
}

void Shard::wake() {
  asio::post(loop_->context, [this] { run_cycle(); });
}

void Shard::run_cycle(CommandPtr first) {
  const std::lock_guard lock(cycle_mutex_);
  if (first) commands_.push_back(std::move(first));
  run_cycle_locked();
}

void Shard::run_cycle_locked() {
  this_shard = this;
  for (std::uint32_t due = pending_engines_.exchange(0, std::memory_order_acq_rel); due != 0;
       due &= due - 1) {
    const std::size_t engine = std::countr_zero(due);
    IngressQueue::Handle& ingress = handle(loop_->handles, engine);
    std::size_t taken = 0;
    for (CommandPtr next; taken < commands_per_cycle && (next = ingress.pop()); ++taken)
      commands_.push_back(std::move(next));
    if (taken == commands_per_cycle && mark_pending(1U << engine)) wake();
  }

  now_ = {std::chrono::steady_clock::now(), std::chrono::system_clock::now()};
  // A command may add more.
  for (std::size_t next = 0; next != commands_.size();) commands_[next++]->run(*this);
  end_cycle();
  commands_.clear();
  kept_alive_.clear();
  this_shard = nullptr;
  if (drained_ && queues_.empty()) std::exchange(drained_, std::nullopt)->set_value();
}

void Shard::end_cycle() {
  for (auto due = deadlines_.begin(); due != deadlines_.end() && due->deadline_ <= now_.steady; ++due) {
    if (!due->changed_.is_linked()) changed_.push_back(*due);
  }
  while (!changed_.empty()) {
    HostedQueue& queue = changed_.front();
    changed_.pop_front();
    queue.state_->queue.advance(now_);
    queue.by_deadline_.unlink();
    if (queue.closed_ && queue.state_->queue.settled()) {
      queue.state_ = nullptr;
      queues_.erase(queue.shared_from_this());
      continue;
    }
    queue.deadline_ = queue.state_->queue.next_deadline();
    if (queue.deadline_ != model::never) deadlines_.insert(queue);
  }
  // Flush in reverse, as deliveries come last in a cycle and are more urgent than confirmations.
  for (Session* session : boost::adaptors::reverse(to_flush_)) {
    // The flush may let the session move on to another shard, or end.
    session->flush_due_ = false;
    session->flush();
  }
  to_flush_.clear();
  arm_timer();
}

// Deadlines mostly move later, as acks come in. The timer is then left to fire early, which costs one empty
// cycle instead of a system call in every cycle.
void Shard::arm_timer() {
  if (deadlines_.empty() || deadlines_.begin()->deadline_ >= loop_->armed_for) return;
  loop_->armed_for = deadlines_.begin()->deadline_;
  loop_->timer.expires_at(loop_->armed_for);
  loop_->timer.async_wait([this](const boost::system::error_code& cancelled) {
    if (cancelled) return;
    run_cycle(make_command([](Shard& shard) { shard.loop_->armed_for = model::never; }));
  });
}

void Shard::post_command(CommandPtr command) {
  asio::post(loop_->context,
             [this, command = std::move(command)]() mutable { run_cycle(std::move(command)); });
}

void Shard::restore(const QueueRef& queue, core::Recovered contents) {
  const auto restored = std::make_shared<std::promise<void>>();
  const std::future<void> done = restored->get_future();
  post([&, restored](Shard& shard) {
    shard.open(queue)->restore(std::move(contents), shard.now());
    restored->set_value();
  });
  done.wait();
}

void Shard::start(HostedQueue& queue) {
  std::vector<CommandPtr> deferred = *std::exchange(queue.deferred_, std::nullopt);
  // The caller is the first command of this cycle, and the deferred commands are older than all the others.
  commands_.insert(commands_.begin() + 1, std::make_move_iterator(deferred.begin()),
                   std::make_move_iterator(deferred.end()));
}

std::uint64_t Shard::stop_consumers() {
  std::promise<std::uint64_t> counted;
  std::future<std::uint64_t> result = counted.get_future();
  post([counted = std::move(counted)](Shard& shard) mutable {
    std::uint64_t in_flight = 0;
    for (const auto& entry : shard.queues_) {
      if (entry.first->closed_) continue;
      entry.second->queue.stop_consumers();
      in_flight += entry.second->queue.totals().in_flight_messages;
    }
    counted.set_value(in_flight);
  });
  return result.get();
}

void Shard::revoke_held() {
  post([](Shard& shard) {
    for (const auto& entry : shard.queues_) {
      if (!entry.first->closed_) entry.second->queue.revoke_held();
    }
  });
  // That cycle flushes the revocations as it ends, so wait for the next cycle.
  stop_consumers();
}

void Shard::drain() {
  std::promise<void> drained;
  const std::future<void> done = drained.get_future();
  post([drained = std::move(drained)](Shard& shard) mutable {
    shard.draining_ = true;
    shard.drained_ = std::move(drained);
    for (const auto& entry : shard.queues_) shard.close(entry.first, model::shutting_down());
  });
  done.wait();
}

core::Queue* Shard::open(const QueueRef& queue) {
  FAIRLANE_CHECK(this_shard == this);
  if (draining_) close(queue, model::shutting_down());
  return queue->closed_ ? nullptr : open_for_publishers(queue);
}

QueueState* Shard::open_state(const QueueRef& queue) {
  return open(queue) != nullptr ? queue->state_ : nullptr;
}

core::Queue* Shard::open_for_publishers(const QueueRef& queue) {
  FAIRLANE_CHECK(this_shard == this && &queue->shard == this);
  if (queue->state_ == nullptr) {
    if (draining_) close(queue, model::shutting_down());
    if (queue->closed_) return nullptr;
    queue->state_ = (queues_[queue] = std::make_unique<QueueState>(*queue, options_.limits, budget_)).get();
  }
  if (!queue->changed_.is_linked()) changed_.push_back(*queue);
  return &queue->state_->queue;
}

void Shard::close(const QueueRef& queue, const model::Refusal& why) {
  FAIRLANE_CHECK(this_shard == this);
  if (queue->closed_) return;
  queue->closed_ = why;
  if (queue->state_ != nullptr) open_for_publishers(queue)->close(why, now_.steady);
}

Shard::Timer Shard::start_timer(model::Duration delay, CommandPtr command) {
  auto timer = std::make_shared<asio::steady_timer>(loop_->context, delay);
  timer->async_wait([this, command = std::move(command)](const boost::system::error_code& cancelled) mutable {
    if (cancelled) return;
    run_cycle(std::move(command));
  });
  return timer;
}

void Shard::run_after(model::Duration delay, CommandPtr command) {
  auto timer = std::make_unique<asio::steady_timer>(loop_->context, delay);
  asio::steady_timer& waiting = *timer;
  waiting.async_wait([this, timer = std::move(timer), command = std::move(command)](
                         const boost::system::error_code&) mutable { run_cycle(std::move(command)); });
}

}  // namespace fairlane::runtime
