#pragma once

#include <cstdint>

namespace fairlane::storage {

// New files are written in `format_version`. Each version only adds to the one before it, so older files are
// read without conversion.
inline constexpr std::uint32_t format_version = 2;
inline constexpr std::uint32_t oldest_format_version = 1;

}  // namespace fairlane::storage
