#pragma once

#include <cstddef>

namespace fairlane::runtime {

// Memory on one NUMA node, for a thread that may run on another: a transport thread allocates the runs that a
// shard will keep. It is a jemalloc arena whose pages are bound to the node. Each shard has its own, as an
// arena has locks. With only one node, or where binding is refused, the arena is unbound and serves large
// allocations alone. Without jemalloc it is plain malloc.
//
// A small copyable handle that any thread may use. Allocations may outlive it.
class NodeMemory {
 public:
  enum class Use { on_several_nodes, always };

  // Plain malloc.
  NodeMemory() = default;
  explicit NodeMemory(int numa_node, std::size_t shard = 0, Use use = Use::on_several_nodes);

  // As malloc: null when memory has run out. Release the result with std::free, from any thread.
  [[nodiscard]] void* allocate(std::size_t size) const;

  bool bound() const { return bound_; }

 private:
  int arena_flags_ = 0;
  bool bound_ = false;
};

// Makes the threads that call it allocate from one arena. This suits a pool whose threads share the same
// work: with an arena each, every thread would keep that work's peak of memory.
void join_shared_arena();

// Returns freed pages to the kernel now. The allocator would keep them for some seconds, to use them again.
// From then on the process gets no huge pages.
void release_free_pages();

}  // namespace fairlane::runtime
