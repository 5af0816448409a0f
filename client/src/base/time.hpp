#pragma once

#include <algorithm>
#include <chrono>

namespace fairlane::detail {

using Clock = std::chrono::steady_clock;
using Time = Clock::time_point;
using Duration = Clock::duration;

inline constexpr Time never = Time::max();
inline constexpr Time at_once = Time::min();

// Callers' timeouts may be milliseconds::max(), which would overflow the clock.
inline Duration bounded(std::chrono::milliseconds wait) {
  constexpr std::chrono::milliseconds century = std::chrono::years(100);
  return std::clamp(wait, std::chrono::milliseconds(0), century);
}

inline Time after(Time start, std::chrono::milliseconds wait) { return start + bounded(wait); }

}  // namespace fairlane::detail
