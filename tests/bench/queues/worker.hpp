// The state of one thread of a run, and the parts of its loop that are the same for every queue.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "tests/bench/queues/deviation.hpp"
#include "tests/bench/queues/plan.hpp"
#include "tests/bench/queues/tally.hpp"

namespace fairlane::queues::bench {

inline constexpr std::size_t line_pair = 128;

// Threads touch shared counters once in this many operations.
inline constexpr std::uint64_t batch = 1024;

inline void relax() noexcept {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb" ::: "memory");
#endif
}

class Random {
 public:
  explicit Random(std::uint64_t seed) : state_(scramble(seed + 1)) {}

  // Uniform below `bound`, which is at most 2^32.
  std::uint64_t below(std::uint64_t bound) {
    state_ = state_ * 6364136223846793005 + 1442695040888963407;
    return (state_ >> 32) * bound >> 32;
  }

 private:
  std::uint64_t state_;
};

// Shared by the threads of a run.
struct Stage {
  explicit Stage(const Plan& wanted)
      : plan(wanted), producing(wanted.producers), visited(wanted.graph_nodes) {}

  bool stopped() const { return stop.load(std::memory_order_relaxed); }

  const Plan plan;
  alignas(line_pair) std::atomic<bool> stop{false};
  std::atomic<std::size_t> producing;
  std::vector<std::atomic<bool>> visited;
  alignas(line_pair) std::atomic<std::uint64_t> admitted{0};
  alignas(line_pair) std::atomic<std::uint64_t> consumed{0};
  alignas(line_pair) std::atomic<std::uint64_t> trace_clock{0};
};

struct alignas(line_pair) Worker {
  Worker(Stage& shared, std::size_t number);

  // After a refusal. `progress` is any count that grows with each success.
  void back_off(std::uint64_t progress);
  // Waits until an unbounded queue has room for another batch, or the run stops.
  void await_room();
  void think(Action action, Value value);
  // The first traced operation begins no earlier than this call.
  void start_trace() { trace_time_ = stage.trace_clock.load(); }

  Stage& stage;
  const std::size_t index;
  std::vector<Value> latest;
  Tally pushed;
  Receipts receipts;
  std::uint64_t refusals = 0;
  std::optional<Clock::time_point> last_thought;  // when the latest timed pause ended
  Clock::duration between_thoughts{0};
  Clock::time_point finished;
  std::vector<Event> trace;

 private:
  Random random_;
  std::uint64_t stuck_at_ = 0;
  unsigned tries_ = 0;
  std::uint64_t trace_time_ = 0;
  volatile std::uint64_t scratch_ = 0;
};

}  // namespace fairlane::queues::bench
