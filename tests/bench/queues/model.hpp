// Equations 1 to 4 of Scogland and Feng, section 4.2.
#pragma once

#include <array>

namespace fairlane::queues::bench {

// In nanoseconds.
struct Latencies {
  double read;
  double write;
  double add;
  double attempted_swap;
  double successful_swap;
};

// Million operations a second, for queues built on a contended compare-and-swap, an uncontended one,
// combining, and fetch-and-add. A combiner works alone, however many threads there are.
inline std::array<double, 4> predict(const Latencies& contended, const Latencies& alone) {
  const auto [r, w, a, attempted, c] = contended;
  return {2e3 / ((2 * r + c) + (r + w + c)), 1e3 / (a + r + attempted),
          2e3 / ((alone.read + 2 * alone.write) + (2 * alone.read + alone.write)),
          2e3 / ((a + r + w) + (a + w + w))};
}

}  // namespace fairlane::queues::bench
