// Runs simulated threads as fibers of the calling thread, in an order that a seed decides. Memory is
// sequentially consistent here: too weak a memory order is for ThreadSanitizer to find.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

namespace fairlane::queues::harness {

// Stops a thread before its step number `step` until all the others have finished.
struct Freeze {
  std::size_t thread;
  std::uint64_t step;
  std::optional<std::uint64_t> at_most;  // steps of the others, if it is to wake up in their midst
};

struct Schedule {
  std::uint64_t seed = 0;
  std::optional<Freeze> freeze;
  std::size_t helpers = 0;  // the last threads, which need not finish while another is frozen
};

struct Ending {
  bool froze = false;    // the thread to freeze got as far as that step
  bool blocked = false;  // the others could not finish until it was let go
  bool hung = false;     // some threads never finished; their stacks were not unwound
};

Ending simulate(const Schedule& schedule, const std::vector<std::function<void()>>& threads);

// For simulated threads. Outside a simulation they do nothing.
void step();                     // another thread may run here
void yield_step();               // another thread does run here, if one can
bool fails_spuriously();         // for a weak compare-and-swap
void park_on(const void* word);  // until unpark_from, without spurious wake-ups
void unpark_from(const void* word);

}  // namespace fairlane::queues::harness
