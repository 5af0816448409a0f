// How the command line spells the protocol's choices.
#pragma once

#include <fairlane/admin.hpp>

#include <array>
#include <string_view>
#include <utility>

namespace fairlane::cli {

inline constexpr std::array<std::pair<Ordering, std::string_view>, 3> ordering_names{
    {{Ordering::per_source, "per_source"}, {Ordering::fifo, "fifo"}, {Ordering::relaxed, "relaxed"}}};

inline constexpr std::array<std::pair<Storage, std::string_view>, 2> storage_names{
    {{Storage::memory, "memory"}, {Storage::durable, "durable"}}};

// A newer broker may know more choices.
template <typename Names, typename Choice>
std::string_view name_in(const Names& names, Choice choice) {
  for (const auto& entry : names) {
    if (entry.first == choice) return entry.second;
  }
  return "unknown";
}

}  // namespace fairlane::cli
