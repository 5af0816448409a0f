#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace fairlane::storage {

// Segments are numbered from 1 in the order of their creation. A segment that compaction has merged is named
// after the range of numbers that it replaces.
struct SegmentName {
  std::uint64_t first = 0;
  std::uint64_t last = 0;

  // The inverse of log_file(). Returns nothing for any other name.
  static std::optional<SegmentName> parse(std::string_view file);
  std::string log_file() const { return stem() + ".log"; }
  std::string index_file() const { return stem() + ".idx"; }

  bool operator==(const SegmentName&) const = default;

 private:
  std::string stem() const;
};

}  // namespace fairlane::storage
