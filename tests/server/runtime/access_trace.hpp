// Records which cache lines two groups of threads touch. It sees each load, store and lock of the project's
// own code, and nothing inside the libraries.
#pragma once

#include <cstdint>

namespace fairlane::testing::trace {

// Puts the calling thread in group 0 or 1.
void join(int group);

struct Sharing {
  std::uint64_t accesses = 0;
  // Lines that one group writes and the other touches, and the writes to them.
  std::uint64_t lines = 0;
  std::uint64_t writes = 0;
  // Lines with a lock that both take.
  std::uint64_t locks = 0;
};

void start();
Sharing stop();

}  // namespace fairlane::testing::trace
