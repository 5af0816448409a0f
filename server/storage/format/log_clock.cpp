#include "server/storage/format/log_clock.hpp"

#include <algorithm>
#include <fstream>
#include <sstream>

#include <fairlane/storage/v1/records.pb.h>
#include <xxhash.h>

#include "common/fields.hpp"

namespace fairlane::storage {
namespace {

using model::Duration;

// About 146 years. Two of these can be added without overflow.
constexpr Duration longest{(std::int64_t{1} << 62) - 1};
// The two clocks are read one after the other, so they always seem to drift. A smaller change is ignored.
constexpr std::chrono::milliseconds least_step{250};

Duration bounded(Duration time) { return std::clamp(time, -longest, longest); }
LogTime plus(Duration since_epoch, Duration offset) {
  return LogTime(std::clamp(bounded(since_epoch) + offset, Duration::zero(), longest));
}

// A container may have its own steady clock, which is the machine's plus an offset, so that offset is
// included.
std::uint64_t identify_boot() {
  std::ostringstream text;
  text << std::ifstream("/proc/sys/kernel/random/boot_id").rdbuf();
  if (text.view().empty()) return 0;
  text << std::ifstream("/proc/self/timens_offsets").rdbuf();
  return XXH3_64bits(text.view().data(), text.view().size());
}

}  // namespace

Clocks real_clocks() {
  static const std::uint64_t boot = identify_boot();
  return {boot, {std::chrono::steady_clock::now(), std::chrono::system_clock::now()}};
}

LogTime log_time(std::uint64_t nanoseconds) { return plus(Duration(nanoseconds), {}); }

bool ClockOffsets::agrees_with(const ClockOffsets& other) const {
  return boot == other.boot && from_steady == other.from_steady &&
         std::chrono::abs(from_wall - other.from_wall) < least_step;
}

std::string ClockOffsets::encode() const {
  std::string bytes;
  wire::put(bytes, v1::ClockOffsets::kBootFieldNumber, boot);
  wire::put(bytes, v1::ClockOffsets::kFromSteadyNanosFieldNumber, from_steady.count());
  wire::put(bytes, v1::ClockOffsets::kFromWallNanosFieldNumber, from_wall.count());
  return bytes;
}

ClockOffsets ClockOffsets::decode(std::string_view bytes) {
  const wire::Fields fields(bytes);
  return {fields.number(v1::ClockOffsets::kBootFieldNumber),
          bounded(Duration(fields.number(v1::ClockOffsets::kFromSteadyNanosFieldNumber))),
          bounded(Duration(fields.number(v1::ClockOffsets::kFromWallNanosFieldNumber)))};
}

LogClock::LogClock(const std::optional<ClockReading>& last, const Clocks& clocks) {
  const Duration steady = clocks.now.steady.time_since_epoch();
  const ClockReading from = last.value_or(ClockReading());
  started_ = plus(steady, from.offsets.from_steady);
  if (clocks.boot == 0 || clocks.boot != from.offsets.boot || started_ < from.time)
    started_ = std::max(from.time, plus(clocks.now.wall.time_since_epoch(), from.offsets.from_wall));
  from_steady_ = started_.time_since_epoch() - steady;
}

ClockReading LogClock::read(const Clocks& clocks) const {
  const LogTime time = to_log(clocks.now.steady);
  return {time,
          {clocks.boot, from_steady_,
           bounded(time.time_since_epoch() - bounded(clocks.now.wall.time_since_epoch()))}};
}

LogTime LogClock::to_log(model::Time time) const { return plus(time.time_since_epoch(), from_steady_); }

model::Time LogClock::to_steady(LogTime time) const {
  return model::Time(bounded(time.time_since_epoch() - from_steady_));
}

}  // namespace fairlane::storage
