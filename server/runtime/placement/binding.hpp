#pragma once

#include <string>

#include "server/runtime/placement/plan.hpp"

namespace fairlane::runtime {

// A thread's placement as read back from the kernel, which may not be what was asked for.
struct Binding {
  bool pinned = false;
  // Where the thread may run now, pinned or not.
  std::string cpus;
  // New pages come from the place's node, and from others only when that is full.
  bool memory_bound = false;
  // Empty if the thread is pinned and its memory is bound.
  std::string why_not;
};

// If the kernel refuses the binding, the thread runs where it ran before, and the result says why.
Binding bind_this_thread(const Place& place);

// The report for a thread that is left alone because pinning is switched off.
Binding leave_this_thread_unbound();

// One line for a log, such as "pinned to CPUs 0-3, memory bound".
std::string describe(const Binding& binding);

}  // namespace fairlane::runtime
