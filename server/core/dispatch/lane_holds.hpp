#pragma once

#include <cstdint>
#include <optional>
#include <utility>

#include <absl/container/btree_map.h>

#include "server/core/dispatch/group_context.hpp"
#include "server/core/dispatch/pending_dead_letters.hpp"
#include "server/core/dispatch/retries.hpp"

namespace fairlane::core {

// Holds back the lanes whose first waiting message may not be delivered, because it is delayed, is backing
// off or has used all its attempts. Only this class changes Lane::hold. It knows nothing of the schedule, so
// the caller schedules a lane again after a change.
class LaneHolds {
 public:
  LaneHolds(const GroupContext& group, const LastFailures& last_failures, Retries& retries,
            PendingDeadLetters& dead_letters)
      : group_(group), last_failures_(last_failures), retries_(retries), dead_letters_(dead_letters) {}

  // How many of the lane's messages may be delivered now, given its first slice and its client's quota.
  std::uint64_t deliverable(const Lane& lane, Time now) const;
  // A cheap test of whether check() may have anything to do.
  bool needs_check(const Lane& lane, Time now) const {
    return group_.first_exhausted(lane) || delayed(lane, now) || restored_retry(lane, now);
  }
  // If the lane's first message may not be delivered, holds the lane or takes the message out of it.
  void check(Lane& lane, Time now);

  void back_off(Lane& lane, Time until) { hold_until(lane, Lane::Hold::backoff, until); }
  // Messages of the lane failed before a restart or a move, and their retry is still to come.
  void restore_backoff(Lane& lane, Time until);
  // Ends any hold except the wait for the dead-letter queue.
  void release(Lane& lane);
  // Releases and returns one lane whose backoff or delay has ended, or returns null.
  Lane* release_next_due(Time now);

  // Keeps a slice that the dead-letter queue has refused, to send it again later.
  void dead_letter_refused(const Slice& slice, Time now);
  // A dead letter of the lane is stored or removed. Returns whether the lane was held for it.
  static bool dead_letter_finished(Lane& lane);

  Time next_deadline() const { return timers_.empty() ? never : timers_.begin()->first.first; }
  std::uint64_t halted_lanes() const { return halted_lanes_; }

 private:
  bool delayed(const Lane& lane, Time now) const {
    return group_.clients.has_delays() && !lane.waiting.empty() && lane.waiting.front().run->ready_at > now;
  }
  // When the lane's first message is to be retried, if that is still to come. In a queue without leases, only
  // a restart or a move leaves such a message in its lane.
  std::optional<Time> restored_retry(const Lane& lane, Time now) const {
    if (now >= restored_retries_end_ || lane.waiting.empty()) return std::nullopt;
    return last_failures_.pending_retry(lane.waiting.front().first_id(), now);
  }
  void hold_until(Lane& lane, Lane::Hold hold, Time until);
  // Takes the lane's first waiting messages, as many as have failed together.
  Slice take_failed_together(Lane& lane) const;

  const GroupContext group_;
  const LastFailures& last_failures_;
  Retries& retries_;
  PendingDeadLetters& dead_letters_;
  // The lanes in a backoff or a delay, by its end. A serial number keeps ties from depending on addresses.
  absl::btree_map<std::pair<Time, std::uint32_t>, Lane*> timers_;
  std::uint32_t last_timer_ = 0;
  Time restored_retries_end_ = Time::min();
  std::uint64_t halted_lanes_ = 0;
};

}  // namespace fairlane::core
