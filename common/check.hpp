#pragma once

#include <cstdio>
#include <cstdlib>

namespace fairlane {

[[noreturn, gnu::cold]] inline void invariant_broken(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "fairlaned: invariant broken at %s:%d: %s\n", file, line, condition);
  std::abort();
}

}  // namespace fairlane

// Checked in every build: stopping is safer than delivering from a state that cannot be trusted.
#define FAIRLANE_CHECK(condition) \
  (__builtin_expect(!!(condition), 1) ? void() : ::fairlane::invariant_broken(#condition, __FILE__, __LINE__))
