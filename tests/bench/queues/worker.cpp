#include "tests/bench/queues/worker.hpp"

#include <cmath>
#include <thread>

namespace fairlane::queues::bench {

Worker::Worker(Stage& shared, std::size_t number)
    : stage(shared), index(number), latest(most_threads), receipts{latest.data()}, random_(~number) {
  if (stage.plan.think == Think::trace) trace.reserve(2 * stage.plan.quota + stage.plan.prefill);
}

void Worker::back_off(std::uint64_t progress) {
  ++refusals;
  tries_ = progress == stuck_at_ ? tries_ + 1 : 0;
  stuck_at_ = progress;
  const Backoff backoff = stage.plan.backoff;
  if (backoff == Backoff::spin && tries_ < 256) {
    relax();
  } else if (backoff == Backoff::pause && tries_ < 4) {
    for (int i = 0; i < 128; ++i) relax();
  } else if (backoff == Backoff::long_pause && tries_ == 0) {
    for (int i = 0; i < 2048; ++i) relax();
  } else {
    std::this_thread::yield();
  }
}

void Worker::await_room() {
  // Every thread may hold a batch that it has not yet pushed, or not yet reported.
  const std::uint64_t window = stage.plan.capacity + stage.plan.threads * batch;
  const std::uint64_t wanted = stage.admitted.fetch_add(batch, std::memory_order_relaxed);
  while (wanted > stage.consumed.load(std::memory_order_relaxed) + window && !stage.stopped())
    back_off(wanted);
}

void Worker::think(Action action, Value value) {
  const Plan& plan = stage.plan;
  if (plan.think == Think::trace) {
    const std::uint64_t began = trace_time_;
    trace_time_ = stage.trace_clock.fetch_add(1) + 1;
    trace.push_back({action, value, began, trace_time_});
  } else if (plan.think == Think::arithmetic) {
    std::uint64_t word = scratch_;
    for (int i = 0; i < 100; ++i) word = word * word + value;
    scratch_ = word;
  } else {
    const auto start = Clock::now();
    Seconds wanted = plan.think_time;
    if (plan.think == Think::exponential) {
      constexpr std::uint64_t steps = 1 << 20;
      wanted *= -std::log(static_cast<double>(random_.below(steps) + 1) / steps);
    }
    auto now = Clock::now();
    while (now - start < wanted) now = Clock::now();
    if (last_thought) between_thoughts += start - *last_thought;
    last_thought = now;
  }
}

}  // namespace fairlane::queues::bench
