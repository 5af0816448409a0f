// Only consumers and operators can empty a queue, so no limit may let publishers keep them out.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <numeric>

namespace fairlane::model {

// What a call is for. A connection that serves several purposes counts as the first of them.
enum class Purpose : std::uint8_t {
  publish,
  // Dead letters and redrives that one broker sends to another.
  requeue,
  consume,
  // Settle too, which must not wait behind the pulls that it would end.
  administer,
  watch_health,
};

template <class T>
struct ByPurpose : std::array<T, static_cast<std::size_t>(Purpose::watch_health) + 1> {
  T& of(Purpose purpose) { return (*this)[static_cast<std::size_t>(purpose)]; }
  const T& of(Purpose purpose) const { return (*this)[static_cast<std::size_t>(purpose)]; }
};

// Of calls or connections. All of them count against a publisher, and against any other only those that
// have its purpose.
struct PurposeCounts : ByPurpose<std::uint32_t> {
  // However low a limit is, an operator's idle tools do not fill it.
  static constexpr std::uint32_t least_for_administration = 16;

  std::uint32_t total() const { return std::accumulate(begin(), end(), 0U); }
  bool has_room(Purpose purpose, std::uint32_t limit) const {
    if (purpose == Purpose::publish) return total() < limit;
    return of(purpose) < std::max(limit, purpose == Purpose::administer ? least_for_administration : 0);
  }
};

}  // namespace fairlane::model
