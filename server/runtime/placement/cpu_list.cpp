#include "server/runtime/placement/cpu_list.hpp"

#include <sched.h>

#include <array>

namespace fairlane::runtime {

std::string format_cpu_list(const std::vector<int>& cpus) {
  std::string list;
  for (std::size_t first = 0; first < cpus.size();) {
    std::size_t last = first;
    while (last + 1 < cpus.size() && cpus[last + 1] == cpus[last] + 1) ++last;
    if (first > 0) list += ',';
    list += std::to_string(cpus[first]);
    if (last > first) list += "-" + std::to_string(cpus[last]);
    first = last + 1;
  }
  return list;
}

std::vector<int> cpus_of_this_thread() {
  // One cpu_set_t holds 1,024 CPUs, and the kernel refuses a mask that is shorter than its own.
  constexpr int max_cpus = 16 * CPU_SETSIZE;
  std::array<cpu_set_t, max_cpus / CPU_SETSIZE> mask{};
  std::vector<int> cpus;
  if (sched_getaffinity(0, sizeof mask, mask.data()) != 0) return cpus;
  for (int cpu = 0; cpu < max_cpus; ++cpu) {
    if (CPU_ISSET_S(cpu, sizeof mask, mask.data())) cpus.push_back(cpu);
  }
  return cpus;
}

}  // namespace fairlane::runtime
