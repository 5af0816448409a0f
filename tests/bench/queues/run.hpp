// Carries out a Plan with one queue, and judges the result.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <string>

#include "tests/bench/queues/contender.hpp"
#include "tests/bench/queues/plan.hpp"

namespace fairlane::queues::bench {

// How many cores this process may use.
std::size_t cores();

// Runs body(0) to body(threads - 1) from a common start, which it returns, and `meanwhile` on this thread.
// Threads start spread over the cores, and stay there if `pinned`.
Clock::time_point run_together(std::size_t threads, bool pinned, const std::function<void(std::size_t)>& body,
                               const std::function<void()>& meanwhile);

// Runs in a process of its own, so that a queue that hangs can be killed, and none inherits another's heap.
// The caller must have no other threads.
Outcome run(const Contender& contender, const Plan& plan);

bool fits(const Contender& contender, const Plan& plan);
bool is_linearizable(const Contender& contender, const Plan& plan);

// The promise that the queue broke, if any. Being too slow to finish breaks none.
std::optional<std::string> find_fault(const Contender& contender, const Plan& plan, const Outcome& outcome);

}  // namespace fairlane::queues::bench
