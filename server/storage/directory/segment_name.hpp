#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace fairlane::storage {

// Segments are numbered from 1 as they are begun. One that compaction has merged has the range of its parts.
struct SegmentName {
  std::uint64_t first = 0;
  std::uint64_t last = 0;

  // Of a file that log_file() has named.
  static std::optional<SegmentName> parse(std::string_view file);
  std::string log_file() const { return stem() + ".log"; }
  std::string index_file() const { return stem() + ".idx"; }

  bool operator==(const SegmentName&) const = default;

 private:
  std::string stem() const;
};

}  // namespace fairlane::storage
