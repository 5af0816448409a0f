// How long quiet clients wait beside one that keeps every worker busy.
#pragma once

#include "tests/bench/fairness/crew.hpp"

namespace fairlane::bench {

enum class Pressure {
  // The busy client sends several times what the workers can do.
  flood,
  // It sends a job only when a worker would otherwise have none. The queue's senders must be thread-safe.
  no_backlog,
};

enum class JobMix : std::uint8_t {
  // All take about 5 ms.
  even,
  // Most take about 0.5 ms, and one in a thousand of the busy client's takes 500 ms.
  mixed,
};

struct Waits {
  // Seconds from the time at which a quiet message was due to be sent until its handler began.
  std::vector<double> handled;
  // Until the end of the run, for those that were still waiting.
  std::vector<double> unhandled;
  // The part of the workers' time that they spent in handlers.
  double busy = 0;
  // What was left in the queue.
  std::uint64_t backlog = 0;
};

// The quiet clients send for `length`. The seed fixes their times and the length of every job.
Waits measure_waits(WorkQueue& queue, Pressure pressure, JobMix mix, Seconds length, std::uint32_t seed);

}  // namespace fairlane::bench
