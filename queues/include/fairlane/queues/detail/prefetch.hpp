#pragma once

#include <cstddef>

namespace fairlane::queues::detail {

inline constexpr std::size_t cache_line = 64;

// Asks for a cache line that another core has read, so that a later store need not wait for it. Processors
// foresee a run of loads by themselves, but not this.
inline void prefetch_for_write([[maybe_unused]] const void* address) noexcept {
#if defined(__GNUC__) && defined(__x86_64__)
  // The builtin asks only for a shared copy unless the program is built with -mprfchw.
  __asm__ __volatile__("prefetchw (%0)" : : "r"(address));
#elif defined(__GNUC__)
  __builtin_prefetch(address, 1);
#endif
}

}  // namespace fairlane::queues::detail
