#pragma once

#include <cstdint>
#include <random>

namespace fairlane::cluster {

// The result is never zero.
inline std::uint64_t random_number() {
  std::random_device random;
  return std::uint64_t{random()} << 32 | random() | 1;
}

}  // namespace fairlane::cluster
