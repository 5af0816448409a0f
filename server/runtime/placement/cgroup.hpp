// CPU quotas and memory limits, which hwloc does not read.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace fairlane::runtime {

struct CgroupLimits {
  // In CPUs.
  std::optional<double> cpu_quota;
  std::optional<std::uint64_t> memory;
};

// The tightest limits of the process's cgroup and its visible ancestors, in version 1 and 2. A file that
// cannot be read sets no limit. `root` is put before every path.
CgroupLimits read_cgroup_limits(const std::string& root = "");

}  // namespace fairlane::runtime
