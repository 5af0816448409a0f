// Sizes and durations as people write them.
#pragma once

#include <absl/status/statusor.h>

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

namespace fairlane {

// "4096", "64MiB", "1.5 GB". KB to TB count in 1000s and KiB to TiB in 1024s, in either case of letters.
// A bare "64M" is refused, as tools disagree on its meaning. A fraction of a byte is dropped.
absl::StatusOr<std::uint64_t> parse_size(std::string_view text);

// "250ms", "30s", "1.5m", "1h30m", "2d" or "0". Any other number needs its unit, and the sum must be whole
// milliseconds.
absl::StatusOr<std::chrono::milliseconds> parse_duration(std::string_view text);

// "100 B", "4000 KiB" and "3 MiB" are exact; a figure with a decimal, such as "1.2 GiB", is rounded.
std::string format_size(std::uint64_t bytes);

// "250ms", "30s", "1m30s": exact, and parse_duration() reads it back unless it is negative.
std::string format_duration(std::chrono::milliseconds duration);

}  // namespace fairlane
