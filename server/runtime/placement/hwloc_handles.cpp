#include "server/runtime/placement/hwloc_handles.hpp"

#include <hwloc.h>

#include <cstdlib>
#include <new>

namespace fairlane::runtime {
namespace {

// hwloc would open every installed plugin, and with them OpenCL, X11 and libxml2. Only the environment can
// stop that, and it is safe to change only before main() starts threads.
[[maybe_unused]] const int plugins_off = setenv("HWLOC_PLUGINS_PATH", "/dev/null", /*replace=*/0);

HwlocTopology load(const char* synthetic_description) {
  hwloc_topology_t raw = nullptr;
  if (hwloc_topology_init(&raw) != 0) return nullptr;
  HwlocTopology topology(raw);
  if (synthetic_description != nullptr && hwloc_topology_set_synthetic(raw, synthetic_description) != 0) {
    return nullptr;
  }
  hwloc_topology_set_io_types_filter(raw, HWLOC_TYPE_FILTER_KEEP_NONE);
  hwloc_topology_set_cache_types_filter(raw, HWLOC_TYPE_FILTER_KEEP_NONE);
  // With disallowed nodes left out, the allowed CPUs of a node without memory would belong to no node.
  hwloc_topology_set_flags(raw, HWLOC_TOPOLOGY_FLAG_INCLUDE_DISALLOWED |
                                    HWLOC_TOPOLOGY_FLAG_DONT_CHANGE_BINDING |
                                    HWLOC_TOPOLOGY_FLAG_NO_MEMATTRS | HWLOC_TOPOLOGY_FLAG_NO_CPUKINDS);
  if (hwloc_topology_load(raw) != 0) return nullptr;
  return topology;
}

}  // namespace

void HwlocDeleter::operator()(hwloc_topology* topology) const { hwloc_topology_destroy(topology); }
void HwlocDeleter::operator()(hwloc_bitmap_s* bitmap) const { hwloc_bitmap_free(bitmap); }

Bitmap empty_bitmap() {
  Bitmap bitmap(hwloc_bitmap_alloc());
  if (!bitmap) throw std::bad_alloc();
  return bitmap;
}

Bitmap bitmap_of(int member) {
  Bitmap bitmap = empty_bitmap();
  if (member >= 0) hwloc_bitmap_set(bitmap.get(), member);
  return bitmap;
}

std::vector<int> members(const hwloc_bitmap_s* bitmap) {
  std::vector<int> found;
  for (int i = hwloc_bitmap_first(bitmap); i >= 0; i = hwloc_bitmap_next(bitmap, i)) found.push_back(i);
  return found;
}

HwlocTopology load_synthetic(const std::string& description) { return load(description.c_str()); }

hwloc_topology* process_topology() {
  // Never destroyed: the allocator's hooks use it for as long as any thread runs.
  static hwloc_topology* const topology = load(nullptr).release();
  return topology;
}

bool is_this_machine(hwloc_topology* topology) {
  // HWLOC_THISSYSTEM=1 makes hwloc vouch even for a synthetic topology.
  return topology != nullptr && hwloc_topology_is_thissystem(topology) != 0 &&
         hwloc_obj_get_info_by_name(hwloc_get_root_obj(topology), "SyntheticDescription") == nullptr;
}

}  // namespace fairlane::runtime
