#include "server/core/dispatch/lane_holds.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

// How long a message waits after the dead-letter queue has refused it.
constexpr std::chrono::seconds dead_letter_backoff{1};

}  // namespace

std::uint64_t LaneHolds::deliverable(const Lane& lane, Time now) const {
  if (lane.waiting.empty()) return 0;
  if (delayed(lane, now) || group_.exhausted(lane.waiting.front().failures)) return 0;
  const std::uint64_t quota = lane.share->client->quota.in_flight_messages;
  const std::uint64_t most = quota == 0 ? UINT64_MAX : less(quota, lane.share->in_flight);
  if (now >= restored_retries_end_) return most;
  return restored_retry(lane, now) ? 0 : std::min(most, last_failures_.alike(lane.front()));
}

void LaneHolds::check(Lane& lane, Time now) {
  const bool leased = group_.has_leases();
  while (lane.hold == Lane::Hold::none && !lane.empty()) {
    if (delayed(lane, now)) return hold_until(lane, Lane::Hold::delay, lane.waiting.front().run->ready_at);
    if (const std::optional<Time> until = restored_retry(lane, now)) {
      retries_.add(take_failed_together(lane), *until);
      continue;
    }
    // Under a lease, the earlier messages that are still in flight have to finish first.
    if (!group_.first_exhausted(lane) || (leased && lane.in_flight > 0)) return;
    if (group_.config.on_max_attempts == OnMaxAttempts::halt && !lane.skips) {
      lane.hold = Lane::Hold::halt;
      ++halted_lanes_;
    } else if (lane.waiting.empty()) {
      // The lane is checked again once the message is loaded.
      group_.pager->demand(lane);
      return;
    } else if (leased) {
      dead_letters_.add(lane.waiting.take_front(1));
      lane.hold = Lane::Hold::dead_letter;
    } else {
      dead_letters_.add(take_failed_together(lane));
    }
  }
}

Slice LaneHolds::take_failed_together(Lane& lane) const {
  const Slice slice = lane.waiting.take_front(static_cast<std::uint32_t>(last_failures_.alike(lane.front())));
  lane.keep_in_memory_before(span_of(slice).end());
  return slice;
}

void LaneHolds::restore_backoff(Lane& lane, Time until) {
  if (!group_.has_leases()) {
    restored_retries_end_ = std::max(restored_retries_end_, until);
  } else if (lane.hold == Lane::Hold::none || (lane.hold == Lane::Hold::backoff && lane.until < until)) {
    release(lane);
    back_off(lane, until);
  }
}

void LaneHolds::hold_until(Lane& lane, Lane::Hold hold, Time until) {
  lane.hold = hold;
  lane.until = until;
  lane.until_id = ++last_timer_;
  timers_.emplace(std::pair(until, last_timer_), &lane);
}

void LaneHolds::release(Lane& lane) {
  if (lane.hold == Lane::Hold::dead_letter) return;
  if (lane.hold == Lane::Hold::halt) --halted_lanes_;
  if (lane.hold == Lane::Hold::backoff || lane.hold == Lane::Hold::delay) {
    timers_.erase({lane.until, lane.until_id});
    lane.until = {};
  }
  lane.hold = Lane::Hold::none;
}

Lane* LaneHolds::release_next_due(Time now) {
  if (next_deadline() > now) return nullptr;
  Lane* lane = timers_.begin()->second;
  release(*lane);
  return lane;
}

void LaneHolds::dead_letter_refused(const Slice& slice, Time now) {
  Lane& lane = group_.lane_of(slice);
  if (lane.hold != Lane::Hold::dead_letter) return retries_.add(slice, now + dead_letter_backoff);
  lane.waiting.push_front(slice);
  lane.skips = false;
  back_off(lane, now + dead_letter_backoff);
}

bool LaneHolds::dead_letter_finished(Lane& lane) {
  if (lane.hold != Lane::Hold::dead_letter) return false;
  lane.hold = Lane::Hold::none;
  lane.forget_failure();
  return true;
}

}  // namespace fairlane::core
