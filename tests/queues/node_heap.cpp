#include "tests/queues/node_heap.hpp"

#include <atomic>
#include <cstdlib>
#include <functional>
#include <map>
#include <new>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

namespace fairlane::queues::harness::node_heap {
namespace {

// Relaxed, so that the counts lend the queue under test no ordering.
std::atomic<long> allocated{0};
std::atomic<long> freed{0};
std::atomic<std::size_t> bytes{0};
bool exhausted = false;
bool quarantining = false;

struct Block {
  std::size_t size;
  bool freed = false;
};
std::map<char*, Block, std::greater<>> quarantined;

void* allocate(std::size_t size, std::size_t alignment) {
  const bool is_node = alignment == node_alignment;
  void* memory = nullptr;
  if ((is_node && exhausted) || posix_memalign(&memory, alignment, size) != 0) throw std::bad_alloc();
  bytes.fetch_add(size, std::memory_order_relaxed);
  if (is_node) allocated.fetch_add(1, std::memory_order_relaxed);
  if (is_node && quarantining) quarantined.emplace(static_cast<char*>(memory), Block{size});
  return memory;
}

void release(void* memory, std::size_t alignment) {
  const bool is_node = memory != nullptr && alignment == node_alignment;
  if (is_node) freed.fetch_add(1, std::memory_order_relaxed);
  if (is_node && quarantining) {
    quarantined.at(static_cast<char*>(memory)).freed = true;
  } else {
    std::free(memory);
  }
}

}  // namespace

long live_nodes() { return allocated - freed; }
long allocated_nodes() { return allocated; }
std::size_t allocated_aligned_bytes() { return bytes; }

Exhausted::Exhausted() { exhausted = true; }
Exhausted::~Exhausted() { exhausted = false; }

Quarantine::Quarantine() {
  quarantining = true;
#ifdef __SANITIZE_ADDRESS__
  __lsan_disable();  // a simulation that hangs abandons its queue
#endif
}

Quarantine::~Quarantine() {
#ifdef __SANITIZE_ADDRESS__
  __lsan_enable();
#endif
  quarantining = false;
  empty();
}

void Quarantine::empty() {
  for (const auto& block : quarantined) std::free(block.first);
  quarantined.clear();
}

bool Quarantine::was_freed(const void* inside_node) {
  const auto* const address = static_cast<const char*>(inside_node);
  const auto block = quarantined.lower_bound(address);
  return block != quarantined.end() && block->second.freed &&
         std::less<>()(address, block->first + block->second.size);
}

}  // namespace fairlane::queues::harness::node_heap

void* operator new(std::size_t size, std::align_val_t alignment) {
  return fairlane::queues::harness::node_heap::allocate(size, static_cast<std::size_t>(alignment));
}

void operator delete(void* memory, std::align_val_t alignment) noexcept {
  fairlane::queues::harness::node_heap::release(memory, static_cast<std::size_t>(alignment));
}

void operator delete(void* memory, std::size_t, std::align_val_t alignment) noexcept {
  operator delete(memory, alignment);
}

// The sanitizers' own array forms would not come through the ones above.
void* operator new[](std::size_t size, std::align_val_t alignment) { return operator new(size, alignment); }
void operator delete[](void* memory, std::align_val_t alignment) noexcept {
  operator delete(memory, alignment);
}

void operator delete[](void* memory, std::size_t, std::align_val_t alignment) noexcept {
  operator delete(memory, alignment);
}
