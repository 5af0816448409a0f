#include "server/runtime/placement/binding.hpp"

#include <fmt/core.h>
#include <hwloc.h>

#include <cerrno>
#include <system_error>

#include "common/text.hpp"
#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/hwloc_handles.hpp"

namespace fairlane::runtime {
namespace {

Binding unbound(std::string why) {
  return {.cpus = format_cpu_list(cpus_of_this_thread()), .why_not = std::move(why)};
}

std::string refusal(const char* what) {
  const int error = errno;
  return fmt::format("{} was refused: {}", what, std::generic_category().message(error));
}

// pin_cpus() and bind_memory() return why they failed, or nothing.

std::string pin_cpus(hwloc_topology_t topology, const std::string& cpus) {
  const Bitmap wanted = empty_bitmap();
  if (hwloc_bitmap_list_sscanf(wanted.get(), cpus.c_str()) != 0 || hwloc_bitmap_weight(wanted.get()) <= 0) {
    return quote(cpus) + " is not a list of CPUs";
  }
  if (hwloc_set_cpubind(topology, wanted.get(), HWLOC_CPUBIND_THREAD) != 0) return refusal("CPU binding");
  // Some sandboxes accept the call and ignore it.
  const std::vector<int> actual = cpus_of_this_thread();
  if (actual.empty()) return "the CPU binding cannot be read back";
  for (const int cpu : actual) {
    if (!hwloc_bitmap_isset(wanted.get(), cpu)) return "the kernel ignored the CPU binding";
  }
  return {};
}

std::string bind_memory(hwloc_topology_t topology, int node) {
  constexpr int flags = HWLOC_MEMBIND_THREAD | HWLOC_MEMBIND_BYNODESET;
  const Bitmap wanted = bitmap_of(node);
  if (!hwloc_bitmap_intersects(wanted.get(), hwloc_topology_get_allowed_nodeset(topology))) {
    return fmt::format("node {} has no memory that the process may use", node);
  }
  const Bitmap actual = empty_bitmap();
  hwloc_membind_policy_t policy{};
  if (hwloc_get_membind(topology, actual.get(), &policy, flags) == 0 && policy == HWLOC_MEMBIND_BIND &&
      !hwloc_bitmap_intersects(actual.get(), wanted.get())) {
    return fmt::format("the inherited memory policy leaves out node {}", node);
  }
  // Not strict: a full node should spill over to the others, not wake the out-of-memory killer.
  if (hwloc_set_membind(topology, wanted.get(), HWLOC_MEMBIND_BIND, flags) != 0)
    return refusal("memory binding");
  if (hwloc_get_membind(topology, actual.get(), &policy, flags) != 0)
    return refusal("reading the memory policy");
  if (policy != HWLOC_MEMBIND_BIND || !hwloc_bitmap_isequal(actual.get(), wanted.get())) {
    return "the kernel ignored the memory binding";
  }
  return {};
}

}  // namespace

Binding bind_this_thread(const Place& place) {
  hwloc_topology_t topology = process_topology();
  if (topology == nullptr) return unbound("hwloc cannot read this machine's topology");
  if (place.synthetic || !is_this_machine(topology)) return unbound("the topology is synthetic");

  const std::string cpu_failure = pin_cpus(topology, place.cpus);
  // Binding the memory of a thread that roams would only keep it remote.
  if (!cpu_failure.empty()) return unbound(cpu_failure);
  const std::string memory_failure = bind_memory(topology, place.numa_node);
  return {.pinned = true,
          .cpus = format_cpu_list(cpus_of_this_thread()),
          .memory_bound = memory_failure.empty(),
          .why_not = memory_failure};
}

Binding leave_this_thread_unbound() { return unbound("pinning is switched off"); }

std::string describe(const Binding& binding) {
  return fmt::format("{} CPUs {}, memory {}{}", binding.pinned ? "pinned to" : "not pinned, runs on",
                     binding.cpus, binding.memory_bound ? "bound" : "not bound",
                     binding.why_not.empty() ? "" : " (" + binding.why_not + ")");
}

}  // namespace fairlane::runtime
