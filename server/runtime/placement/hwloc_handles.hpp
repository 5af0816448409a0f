// Owners for hwloc's objects, shared by the files of this folder.
#pragma once

#include <memory>
#include <string>
#include <vector>

struct hwloc_topology;
struct hwloc_bitmap_s;

namespace fairlane::runtime {

struct HwlocDeleter {
  void operator()(hwloc_topology* topology) const;
  void operator()(hwloc_bitmap_s* bitmap) const;
};

using HwlocTopology = std::unique_ptr<hwloc_topology, HwlocDeleter>;
using Bitmap = std::unique_ptr<hwloc_bitmap_s, HwlocDeleter>;

Bitmap empty_bitmap();
Bitmap bitmap_of(int member);
// The bitmap must be finite.
std::vector<int> members(const hwloc_bitmap_s* bitmap);

// Null if hwloc does not understand the description.
HwlocTopology load_synthetic(const std::string& description);

// This machine, or what HWLOC_SYNTHETIC or HWLOC_XMLFILE puts in its place; null if it cannot be read.
// It includes what the process may not use. Loaded once and never changed, so any thread may use it.
hwloc_topology* process_topology();

// Binding on any other topology succeeds and does nothing.
bool is_this_machine(hwloc_topology* topology);

}  // namespace fairlane::runtime
