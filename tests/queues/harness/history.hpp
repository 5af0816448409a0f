// What the threads of one run saw, and whether a FIFO or k-FIFO queue could have shown them that.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace fairlane::queues::harness {

enum class Consistency {
  linearizable,  // one order of all operations that keeps their order in time
  sequential,    // one order of all operations that keeps each process's order
};

// The k of a k-FIFO queue. A pop may overtake older elements, as long as their number and the times that the
// oldest has been overtaken add up to at most k. So 0 is FIFO order.
using Deviation = std::size_t;
inline constexpr Deviation any_order = SIZE_MAX;

enum class Answer { pushed, full, popped, empty, not_empty, peeked };

struct Operation {
  Answer answer;
  int value = 0;  // of `pushed`, `popped` and `peeked`
  std::uint64_t began = 0;
  std::uint64_t ended = 0;
};

using Process = std::vector<Operation>;

struct History {
  std::vector<Process> processes;
  Process afterwards;  // comes after all the rest under either consistency
  std::optional<std::size_t> capacity;
};

// An exhaustive search: meant for a few dozen operations.
bool is_consistent(const History& history, Consistency consistency, Deviation k = 0);

// Whether some "empty" began after more pushes had returned than pops had begun by its end.
bool has_stale_empty(const History& history);

std::string describe(const History& history);

}  // namespace fairlane::queues::harness
