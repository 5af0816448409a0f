#include "server/storage/directory/segment_name.hpp"

#include <charconv>

#include <fmt/core.h>

namespace fairlane::storage {

std::optional<SegmentName> SegmentName::parse(std::string_view file) {
  SegmentName name;
  const char* const end = file.data() + file.size();
  const char* next = std::from_chars(file.data(), end, name.first).ptr;
  name.last = name.first;
  if (next != end && *next == '-') std::from_chars(next + 1, end, name.last);
  if (name.first == 0 || name.first > name.last || name.log_file() != file) return std::nullopt;
  return name;
}

std::string SegmentName::stem() const {
  return first == last ? fmt::format("{:012}", first) : fmt::format("{:012}-{:012}", first, last);
}

}  // namespace fairlane::storage
