// Finds out what the process may use. plan.cpp divides it among the threads.
#include "server/runtime/placement/topology.hpp"

#include <hwloc.h>
#include <unistd.h>

#include <algorithm>

#include "common/text.hpp"
#include "server/runtime/placement/cgroup.hpp"
#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/hwloc_handles.hpp"

namespace fairlane::runtime {
namespace {

std::uint64_t physical_memory() {
  return static_cast<std::uint64_t>(sysconf(_SC_PHYS_PAGES)) *
         static_cast<std::uint64_t>(sysconf(_SC_PAGESIZE));
}

Bitmap copy_of(hwloc_const_bitmap_t bitmap) {
  Bitmap copy = empty_bitmap();
  hwloc_bitmap_copy(copy.get(), bitmap);
  return copy;
}

// Keeps of `set` what is in `limit`, and tells whether that took something away. A limit that would leave
// nothing cannot be the one that the process runs under, and is ignored.
bool narrow(hwloc_bitmap_t set, hwloc_const_bitmap_t limit) {
  if (hwloc_bitmap_isincluded(set, limit) || !hwloc_bitmap_intersects(set, limit)) return false;
  hwloc_bitmap_and(set, set, limit);
  return true;
}

Bitmap allowed_cpus(hwloc_topology_t topology, Resources& resources) {
  Bitmap cpus = copy_of(hwloc_topology_get_topology_cpuset(topology));
  if (narrow(cpus.get(), hwloc_topology_get_allowed_cpuset(topology))) {
    resources.cpuset = format_cpu_list(members(cpus.get()));
  }
  const Bitmap mask = empty_bitmap();
  if (is_this_machine(topology) && hwloc_get_cpubind(topology, mask.get(), HWLOC_CPUBIND_THREAD) == 0 &&
      narrow(cpus.get(), mask.get())) {
    resources.affinity = format_cpu_list(members(cpus.get()));
  }
  return cpus;
}

// What the cpuset and an inherited policy, as from `numactl --membind`, leave of the nodes' memory.
Bitmap allowed_memory(hwloc_topology_t topology) {
  Bitmap nodes = copy_of(hwloc_topology_get_allowed_nodeset(topology));
  const Bitmap inherited = empty_bitmap();
  hwloc_membind_policy_t policy{};
  if (is_this_machine(topology) &&
      hwloc_get_membind(topology, inherited.get(), &policy, HWLOC_MEMBIND_THREAD | HWLOC_MEMBIND_BYNODESET) ==
          0 &&
      policy == HWLOC_MEMBIND_BIND) {
    narrow(nodes.get(), inherited.get());
  }
  return nodes;
}

// hwloc gives a node without CPUs (HBM, CXL, persistent memory) those of its neighbours. A CPU's own node is
// the narrowest that has it, and the kernel numbers nodes with CPUs first.
bool is_nearer(hwloc_obj_t node, hwloc_obj_t other) {
  return std::pair(hwloc_bitmap_weight(node->cpuset), node->os_index) <
         std::pair(hwloc_bitmap_weight(other->cpuset), other->os_index);
}

Resources survey(hwloc_topology_t topology) {
  Resources resources;
  resources.synthetic = !is_this_machine(topology);
  resources.cpus = hwloc_get_nbobjs_by_type(topology, HWLOC_OBJ_PU);
  const int cores = hwloc_get_nbobjs_by_type(topology, HWLOC_OBJ_CORE);
  resources.cores = cores > 0 ? cores : resources.cpus;

  std::vector<hwloc_obj_t> nodes;
  for (hwloc_obj_t node = nullptr; (node = hwloc_get_next_obj_by_type(topology, HWLOC_OBJ_NUMANODE, node));) {
    nodes.push_back(node);
  }
  std::sort(nodes.begin(), nodes.end(), is_nearer);

  const Bitmap unclaimed = allowed_cpus(topology, resources);
  const Bitmap memory = allowed_memory(topology);
  for (hwloc_obj_t node : nodes) {
    const Bitmap cpus = copy_of(node->cpuset);
    hwloc_bitmap_and(cpus.get(), cpus.get(), unclaimed.get());
    hwloc_bitmap_andnot(unclaimed.get(), unclaimed.get(), cpus.get());
    resources.nodes.push_back(
        {.id = static_cast<int>(node->os_index),
         .cpus = members(cpus.get()),
         .memory = hwloc_bitmap_isset(memory.get(), node->os_index) ? node->attr->numanode.local_memory : 0});
  }
  std::sort(resources.nodes.begin(), resources.nodes.end(),
            [](const Node& a, const Node& b) { return a.id < b.id; });

  // Faulty firmware can leave CPUs outside every node. hwloc always reports at least one node.
  std::vector<int>& first = resources.nodes.front().cpus;
  for (const int cpu : members(unclaimed.get()))
    first.insert(std::lower_bound(first.begin(), first.end(), cpu), cpu);
  return resources;
}

Resources survey_without_hwloc() {
  std::vector<int> cpus = cpus_of_this_thread();
  if (cpus.empty()) cpus = {0};
  const auto count = static_cast<unsigned>(cpus.size());
  return {.nodes = {{.id = 0, .cpus = cpus, .memory = physical_memory()}}, .cores = count, .cpus = count};
}

}  // namespace

Topology Topology::this_machine() {
  hwloc_topology_t topology = process_topology();
  Resources resources = topology != nullptr ? survey(topology) : survey_without_hwloc();
  const CgroupLimits limits = read_cgroup_limits();
  resources.cpu_quota = limits.cpu_quota;
  if (limits.memory && *limits.memory < physical_memory()) resources.memory_limit = limits.memory;
  return Topology(std::move(resources));
}

absl::StatusOr<Topology> Topology::synthetic(const std::string& description) {
  const HwlocTopology topology = load_synthetic(description);
  if (!topology) return absl::InvalidArgumentError(quote(description) + " is not a synthetic hwloc topology");
  return Topology(survey(topology.get()));
}

std::uint64_t usable_memory() {
  return std::min(physical_memory(), read_cgroup_limits().memory.value_or(UINT64_MAX));
}

}  // namespace fairlane::runtime
