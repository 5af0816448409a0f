// The hooks that the compiler calls for -fsanitize=thread. They call no template, whose copy in the program
// may be an instrumented one.
#include "tests/server/runtime/access_trace.hpp"

#include <pthread.h>

#include <cstdlib>
#include <cstring>

namespace fairlane::testing::trace {
namespace {

constexpr std::uintptr_t line_bytes = 64;
constexpr std::size_t table_size = 1 << 19;

enum Use { reading, writing, locking };

struct Line {
  std::uintptr_t number;
  // By group and use.
  std::uint32_t counts[2][3];
};

Line table[table_size];
bool tracing = false;
thread_local int group_of_thread = -1;

void note(const volatile void* address, Use use) {
  if (group_of_thread < 0 || !__atomic_load_n(&tracing, __ATOMIC_RELAXED)) return;
  const std::uintptr_t number = reinterpret_cast<std::uintptr_t>(address) / line_bytes;
  for (std::size_t step = 0; step < table_size; ++step) {
    Line& line = table[((number * 0x9E37'79B9'7F4A'7C15U >> 40) + step) % table_size];
    const std::uintptr_t found = __atomic_load_n(&line.number, __ATOMIC_RELAXED);
    const std::uintptr_t owner = found != 0 ? found : __sync_val_compare_and_swap(&line.number, 0, number);
    if (owner != 0 && owner != number) continue;
    __atomic_fetch_add(&line.counts[group_of_thread][use], 1, __ATOMIC_RELAXED);
    return;
  }
  std::abort();
}

void note_range(const void* address, std::size_t size, Use use) {
  for (std::size_t offset = 0; offset < size; offset += line_bytes)
    note(static_cast<const char*>(address) + offset, use);
}

}  // namespace

void join(int group) { group_of_thread = group; }

void start() {
  std::memset(table, 0, sizeof table);
  __atomic_store_n(&tracing, true, __ATOMIC_SEQ_CST);
}

Sharing stop() {
  __atomic_store_n(&tracing, false, __ATOMIC_SEQ_CST);
  Sharing found;
  for (const Line& line : table) {
    const auto& [one, other] = line.counts;
    const std::uint64_t by_one = one[reading] + one[writing] + one[locking];
    const std::uint64_t by_other = other[reading] + other[writing] + other[locking];
    const std::uint64_t writes = by_one + by_other - one[reading] - other[reading];
    found.accesses += by_one + by_other;
    if (by_one == 0 || by_other == 0 || writes == 0) continue;
    ++found.lines;
    found.writes += writes;
    found.locks += one[locking] != 0 && other[locking] != 0;
  }
  return found;
}

}  // namespace fairlane::testing::trace

using namespace fairlane::testing::trace;

// Each object gets lines of its own, and keeps them during a trace. So the allocator's choices do not count.
void* operator new(std::size_t size) {
  return std::aligned_alloc(line_bytes, (size / line_bytes + 1) * line_bytes);
}
void operator delete(void* memory) noexcept {
  if (!__atomic_load_n(&tracing, __ATOMIC_RELAXED)) std::free(memory);
}
void operator delete(void* memory, std::size_t) noexcept { operator delete(memory); }

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are names and types.
#define PLAIN_HOOKS(bytes)                                           \
  void __tsan_read##bytes(void* address) { note(address, reading); } \
  void __tsan_write##bytes(void* address) { note(address, writing); }

#define UPDATE_HOOK(bits, Type, name, builtin)                                \
  Type __tsan_atomic##bits##_##name(volatile void* at, Type value, int) {     \
    note(at, writing);                                                        \
    return builtin(static_cast<volatile Type*>(at), value, __ATOMIC_SEQ_CST); \
  }

#define EXCHANGE_HOOK(bits, Type, strength)                                                                  \
  bool __tsan_atomic##bits##_compare_exchange_##strength(volatile void* at, void* expected, Type value, int, \
                                                         int) {                                              \
    note(at, writing);                                                                                       \
    return __atomic_compare_exchange_n(static_cast<volatile Type*>(at), static_cast<Type*>(expected), value, \
                                       false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);                           \
  }

#define ATOMIC_HOOKS(bits, Type)                                                     \
  Type __tsan_atomic##bits##_load(const volatile void* at, int) {                    \
    note(at, reading);                                                               \
    return __atomic_load_n(static_cast<const volatile Type*>(at), __ATOMIC_SEQ_CST); \
  }                                                                                  \
  void __tsan_atomic##bits##_store(volatile void* at, Type value, int) {             \
    note(at, writing);                                                               \
    __atomic_store_n(static_cast<volatile Type*>(at), value, __ATOMIC_SEQ_CST);      \
  }                                                                                  \
  UPDATE_HOOK(bits, Type, exchange, __atomic_exchange_n)                             \
  UPDATE_HOOK(bits, Type, fetch_add, __atomic_fetch_add)                             \
  UPDATE_HOOK(bits, Type, fetch_sub, __atomic_fetch_sub)                             \
  UPDATE_HOOK(bits, Type, fetch_and, __atomic_fetch_and)                             \
  UPDATE_HOOK(bits, Type, fetch_or, __atomic_fetch_or)                               \
  EXCHANGE_HOOK(bits, Type, strong)                                                  \
  EXCHANGE_HOOK(bits, Type, weak)

#define LOCK_HOOK(name, Type)     \
  int __real_##name(Type*);       \
  int __wrap_##name(Type* lock) { \
    note(lock, locking);          \
    return __real_##name(lock);   \
  }
// NOLINTEND(bugprone-macro-parentheses)

extern "C" {
PLAIN_HOOKS(1)
PLAIN_HOOKS(2)
PLAIN_HOOKS(4)
PLAIN_HOOKS(8)
PLAIN_HOOKS(16)
ATOMIC_HOOKS(8, std::uint8_t)
ATOMIC_HOOKS(16, std::uint16_t)
ATOMIC_HOOKS(32, std::uint32_t)
ATOMIC_HOOKS(64, std::uint64_t)
LOCK_HOOK(pthread_mutex_lock, pthread_mutex_t)
LOCK_HOOK(pthread_mutex_trylock, pthread_mutex_t)
LOCK_HOOK(pthread_rwlock_rdlock, pthread_rwlock_t)

void __tsan_read_range(void* address, std::size_t size) { note_range(address, size, reading); }
void __tsan_write_range(void* address, std::size_t size) { note_range(address, size, writing); }
void __tsan_vptr_update(void* address, void*) { note(address, writing); }
void __tsan_atomic_thread_fence(int) { __atomic_thread_fence(__ATOMIC_SEQ_CST); }
void __tsan_atomic_signal_fence(int) {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit(void*) {}
void __tsan_init() {}
}
