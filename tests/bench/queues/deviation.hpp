// How far a recorded run strayed from first in, first out.
#pragma once

#include <cstdint>
#include <vector>

#include "tests/bench/queues/tally.hpp"

namespace fairlane::queues::bench {

enum class Action { push, pop };

// The operation ran after the instant `began` and before the instant `ended`.
struct Event {
  Action action;
  Value value;
  std::uint64_t began;
  std::uint64_t ended;
};

// The mean number of older elements that a pop overtook. Overlapping operations get the benefit of the doubt:
// an element counts only if its push ended before the other's began, and its pop began after the other's
// ended or never. So a linearizable queue scores exactly zero.
double mean_deviation(const std::vector<Event>& events);

}  // namespace fairlane::queues::bench
