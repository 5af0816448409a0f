// The time in a log. It goes at the pace of the steady clock and carries on across restarts, so that a step
// of the wall clock changes no age, delay or retry time.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "server/model/types.hpp"

namespace fairlane::storage {

// What the machine's clocks say.
struct Clocks {
  // Readings of the steady clock can be compared if they have the same number here. Zero if it is not known.
  std::uint64_t boot = 0;
  model::Now now;
};
Clocks real_clocks();

// It starts out as the wall clock's.
using LogTime = std::chrono::time_point<struct LogEpoch, model::Duration>;

// A wrong clock is no damage, so a time too far off to calculate with is moved.
LogTime log_time(std::uint64_t nanoseconds);
inline std::uint64_t nanoseconds_of(LogTime time) { return time.time_since_epoch().count(); }

// How a log's time stands to the machine's clocks.
struct ClockOffsets {
  std::uint64_t boot = 0;
  model::Duration from_steady{};
  model::Duration from_wall{};

  // False if either clock has been set or started anew.
  bool agrees_with(const ClockOffsets& other) const;

  std::string encode() const;
  static ClockOffsets decode(std::string_view bytes);
};

struct ClockReading {
  LogTime time;
  ClockOffsets offsets;
};

class LogClock {
 public:
  LogClock() = default;
  // Goes on from a log's last reading: by the steady clock if that still counts, and otherwise by the wall
  // clock. It never goes back.
  LogClock(const std::optional<ClockReading>& last, const Clocks& clocks);

  ClockReading read(const Clocks& clocks) const;
  LogTime started() const { return started_; }

  LogTime to_log(model::Time time) const;
  model::Time to_steady(LogTime time) const;

 private:
  LogTime started_;
  model::Duration from_steady_{};
};

}  // namespace fairlane::storage
