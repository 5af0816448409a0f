// What one run does, and what comes of it.
#pragma once

#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>

#include "tests/bench/queues/tally.hpp"

namespace fairlane::queues::bench {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

enum class Workload {
  stream,     // some threads only push, and the others only pop
  alternate,  // each thread pushes and pops in turn
  random,     // each thread tosses a coin for every operation, and does not retry a refused one
  explore,    // the queue is the frontier of a graph search
};

// What a thread does between a refusal and its next try. A pause lets the other side get ahead, so that the
// two stop sharing cache lines. All end up yielding if refusals go on.
enum class Backoff { spin, pause, long_pause, yield };

// What a thread does between two operations.
enum class Think {
  nothing,
  fixed,        // spins for `think_time`
  exponential,  // spins for `think_time` on average
  arithmetic,   // 100 dependent multiplications and additions
  trace,        // records the operation, to compute the semantical deviation
};

struct Plan {
  Workload workload = Workload::stream;
  std::size_t threads = 2;
  std::size_t producers = 1;  // of a stream
  // In a stream, producers also hold back so that an unbounded queue stays near this size.
  std::size_t capacity = 65536;
  Backoff backoff = Backoff::pause;
  std::size_t prefill = 0;
  unsigned push_percent = 50;  // of a random workload
  Think think = Think::nothing;
  std::chrono::nanoseconds think_time{0};
  std::size_t partial_queues = 8;  // how far a relaxed queue may relax
  std::size_t graph_nodes = 0;

  // Threads stop pushing after `duration` or `quota` pushes each. A run that is not over `grace` later is
  // killed.
  Seconds duration{0.1};
  std::uint64_t quota = most_serials;
  Seconds grace{3};
  bool sample_memory = false;
};

enum class Ending { finished, timed_out, crashed };

struct Outcome {
  Ending ending = Ending::finished;
  Tally pushed;  // with the prefill
  Tally popped;  // with what was left at the end
  std::uint64_t reordered = 0;

  double seconds = 0;
  std::uint64_t operations = 0;  // successful pushes and pops within `seconds`
  std::uint64_t pops = 0;        // of those
  std::uint64_t refusals = 0;
  std::uint64_t fewest_operations = 0;  // of one thread
  std::uint64_t most_operations = 0;
  double seconds_not_thinking = 0;  // summed over the threads
  bool thought = false;             // whether any time was taken out of that
  double mean_deviation = 0;

  // The process's resident bytes after each tenth of the quota, as far as the run got.
  std::array<std::size_t, 10> resident{};
  std::size_t resident_samples = 0;
};

}  // namespace fairlane::queues::bench
