#include "server/runtime/placement/node_memory.hpp"

#include <cstdlib>

#ifdef FAIRLANE_JEMALLOC
#include <hwloc.h>
#include <jemalloc/jemalloc.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include <algorithm>
#include <map>
#include <mutex>
#include <optional>
#include <type_traits>

#include "server/runtime/placement/hwloc_handles.hpp"
#endif

namespace fairlane::runtime {

#ifdef FAIRLANE_JEMALLOC
namespace {

// From this size on, a run gains more from huge pages than it loses by missing the thread's cache.
constexpr std::size_t large_bytes = 16 << 10;

// jemalloc's own way to get pages, followed by binding them and asking for huge ones. A growing backlog would
// otherwise take a page fault for each 4 KiB.
struct Arena {
  // First, so that the pointer which jemalloc passes to a hook leads back to the arena.
  extent_hooks_t hooks{};
  extent_hooks_t* standard = nullptr;
  // Null if the pages are not to be bound.
  hwloc_nodeset_t node = nullptr;
  // For mallocx(); zero if the arena could not be made.
  int flags = 0;

  static Arena& of(extent_hooks_t* hooks) { return *reinterpret_cast<Arena*>(hooks); }

  // hwloc calls malloc here, which jemalloc allows in a hook.
  bool bind(void* address, std::size_t size) const {
    return hwloc_set_area_membind(process_topology(), address, size, node, HWLOC_MEMBIND_BIND,
                                  HWLOC_MEMBIND_BYNODESET) == 0;
  }

  // A late refusal is ignored: remote or small pages are better than none.
  void prepare(void* address, std::size_t size) const {
    if (node != nullptr) bind(address, size);
    madvise(address, size, MADV_HUGEPAGE);
  }
};
static_assert(std::is_standard_layout_v<Arena>);

void* allocate_extent(extent_hooks_t* hooks, void* wanted, std::size_t size, std::size_t alignment,
                      bool* zero, bool* commit, unsigned index) {
  const Arena& arena = Arena::of(hooks);
  void* extent = arena.standard->alloc(arena.standard, wanted, size, alignment, zero, commit, index);
  if (extent != nullptr) arena.prepare(extent, size);
  return extent;
}

// Where the kernel does not overcommit, committing maps the pages anew, which drops their policy.
bool commit_extent(extent_hooks_t* hooks, void* extent, std::size_t size, std::size_t offset,
                   std::size_t length, unsigned index) {
  const Arena& arena = Arena::of(hooks);
  const bool failed = arena.standard->commit(arena.standard, extent, size, offset, length, index);
  if (!failed) arena.prepare(static_cast<char*>(extent) + offset, length);
  return failed;
}

bool binding_works(const Arena& arena) {
  void* page = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (page == MAP_FAILED) return false;
  const Bitmap actual = empty_bitmap();
  hwloc_membind_policy_t policy{};
  const bool works = arena.bind(page, 1) &&
                     hwloc_get_area_membind(process_topology(), page, 1, actual.get(), &policy,
                                            HWLOC_MEMBIND_BYNODESET) == 0 &&
                     policy == HWLOC_MEMBIND_BIND && hwloc_bitmap_isequal(actual.get(), arena.node);
  munmap(page, 1);
  return works;
}

void create(Arena& arena, std::optional<int> node) {
  if (node) {
    arena.node = bitmap_of(*node).release();
    if (!binding_works(arena)) return;
  }
  std::size_t size = sizeof(extent_hooks_t*);
  if (mallctl("arena.0.extent_hooks", &arena.standard, &size, nullptr, 0) != 0) return;
  // The standard hooks ignore the pointer that they are given, so the others serve as they are.
  arena.hooks = *arena.standard;
  arena.hooks.alloc = allocate_extent;
  if (arena.standard->commit != nullptr) arena.hooks.commit = commit_extent;

  extent_hooks_t* hooks = &arena.hooks;
  unsigned index = 0;
  size = sizeof index;
  if (mallctl("arenas.create", &index, &size, &hooks, sizeof(extent_hooks_t*)) != 0) return;
  // A thread's cache holds memory of any arena, so it must be bypassed.
  arena.flags = MALLOCX_ARENA(index) | MALLOCX_TCACHE_NONE;
}

int arena_flags(std::optional<int> node, std::size_t shard) {
  static std::mutex mutex;
  // Never destroyed: their memory may be freed at any time until the process ends.
  static auto& arenas = *new std::map<std::pair<std::optional<int>, std::size_t>, Arena>;
  const std::lock_guard lock(mutex);
  const auto [entry, is_new] = arenas.try_emplace({node, shard});
  if (is_new) create(entry->second, node);
  return entry->second.flags;
}

}  // namespace

NodeMemory::NodeMemory(int numa_node, std::size_t shard, Use use) {
  hwloc_topology_t topology = process_topology();
  if (is_this_machine(topology) &&
      (use == Use::always || hwloc_bitmap_weight(hwloc_topology_get_allowed_nodeset(topology)) > 1)) {
    arena_flags_ = arena_flags(numa_node, shard);
  }
  bound_ = arena_flags_ != 0;
  if (!bound_) arena_flags_ = arena_flags(std::nullopt, shard);
}

void* NodeMemory::allocate(std::size_t size) const {
  const bool from_arena = bound_ || (size >= large_bytes && arena_flags_ != 0);
  return from_arena ? mallocx(std::max<std::size_t>(size, 1), arena_flags_) : std::malloc(size);
}

void join_shared_arena() {
  static const std::optional<unsigned> shared = []() -> std::optional<unsigned> {
    unsigned index = 0;
    std::size_t size = sizeof index;
    if (mallctl("arenas.create", &index, &size, nullptr, 0) != 0) return std::nullopt;
    return index;
  }();
  if (!shared) return;
  unsigned index = *shared;
  mallctl("thread.arena", nullptr, nullptr, &index, sizeof index);
}

void release_free_pages() {
  // The kernel would fill the holes again, to make huge pages.
  prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
  static_assert(MALLCTL_ARENAS_ALL == 4096);
  mallctl("arena.4096.purge", nullptr, nullptr, nullptr, 0);
}

#else

void join_shared_arena() {}
void release_free_pages() {}

NodeMemory::NodeMemory(int /*numa_node*/, std::size_t /*shard*/, Use /*use*/) {}

void* NodeMemory::allocate(std::size_t size) const { return std::malloc(size); }

#endif

}  // namespace fairlane::runtime
