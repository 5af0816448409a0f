// Watches what the linked queues allocate. It replaces the aligned operator new of its program.
#pragma once

#include <cstddef>

namespace fairlane::queues::harness {

// Nothing else is aligned like this, so the nodes of such elements can be told from other allocations.
inline constexpr std::size_t node_alignment = 32;

namespace node_heap {

long live_nodes();
long allocated_nodes();
std::size_t allocated_aligned_bytes();  // of any alignment, freed or not

// While one exists, allocating a node throws std::bad_alloc.
struct Exhausted {
  Exhausted();
  ~Exhausted();
};

// While one exists, freed nodes stay readable and are not reused, so that a queue with a planted bug can be
// caught without harm. Its end frees every node allocated meanwhile. For one thread only.
struct Quarantine {
  Quarantine();
  ~Quarantine();
  static void empty();  // once no queue exists
  static bool was_freed(const void* inside_node);
};

}  // namespace node_heap
}  // namespace fairlane::queues::harness
