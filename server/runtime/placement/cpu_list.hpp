#pragma once

#include <string>
#include <vector>

namespace fairlane::runtime {

// Ascending CPU numbers in the kernel's list format: "0-3,8".
std::string format_cpu_list(const std::vector<int>& cpus);

// The calling thread's affinity mask, from the kernel itself: hwloc invents one on a synthetic topology.
// Empty if the kernel will not tell.
std::vector<int> cpus_of_this_thread();

}  // namespace fairlane::runtime
