#pragma once

#include <cstdint>

namespace fairlane::storage {

// New files get the first. Each version only adds to those before it, so their files are read as they are.
inline constexpr std::uint32_t format_version = 2;
inline constexpr std::uint32_t oldest_format_version = 1;

}  // namespace fairlane::storage
