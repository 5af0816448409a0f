// Log time is the time in which a log stores ages, delays and retry times. It advances with the steady clock
// and continues across restarts, so setting the wall clock changes none of them.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "server/model/types.hpp"

namespace fairlane::storage {

// A reading of the machine's clocks.
struct Clocks {
  // Identifies the boot, or is zero if that is unknown. Steady times are comparable only within one boot.
  std::uint64_t boot = 0;
  model::Now now;
};
Clocks real_clocks();

// A new log starts at the wall clock's time.
using LogTime = std::chrono::time_point<struct LogEpoch, model::Duration>;

// Converts stored nanoseconds. A wrong clock is not damage, so a time that could overflow is clamped.
LogTime log_time(std::uint64_t nanoseconds);
inline std::uint64_t nanoseconds_of(LogTime time) { return time.time_since_epoch().count(); }

// Log time minus the time of each of the machine's clocks.
struct ClockOffsets {
  std::uint64_t boot = 0;
  model::Duration from_steady{};
  model::Duration from_wall{};

  // False if the wall clock was set or the machine has rebooted between the two readings.
  bool agrees_with(const ClockOffsets& other) const;

  std::string encode() const;
  static ClockOffsets decode(std::string_view bytes);
};

struct ClockReading {
  LogTime time;
  ClockOffsets offsets;
};

// Converts between log time and the steady clock of this process.
class LogClock {
 public:
  LogClock() = default;
  // Continues from the last reading that the log has stored: by the steady clock within the same boot, and
  // otherwise by the wall clock. Log time never goes back.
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
