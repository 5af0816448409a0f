#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include <absl/container/btree_map.h>

#include "server/core/dispatch/group_context.hpp"
#include "server/core/dispatch/last_failures.hpp"
#include "server/core/state/selection.hpp"

namespace fairlane::core {

// Why messages in flight have come back without an ack.
struct Failure {
  enum class Kind : std::uint8_t { nack, timeout, lost, returned };
  Kind kind;
  // The part of the range that failed.
  TagRange tags;
  std::optional<Duration> retry_after;
  std::string_view reason;
  // Another message on the consumer may have caused the failure, so it costs no attempt.
  bool shared = false;
};

// Counts a group's failed attempts and decides when each message is retried.
//
// In a queue without leases, a failed slice waits here, outside its lane, so that later messages can pass it.
// With leases the whole lane waits instead; see LaneHolds.
class Retries {
 public:
  // Slices whose wait has ended, to be merged into their lane.
  struct Due {
    Lane* lane;
    std::unique_ptr<SliceList> slices;
  };

  Retries(const GroupContext& group, LastFailures& last_failures)
      : group_(group), last_failures_(last_failures) {}

  // Counts the failure against the slice, and returns when the slice may be delivered again.
  Time charge(Slice& slice, const Failure& failure, Time now);
  // Gives the lane's first waiting message all its attempts back.
  void reset_first_attempts(Lane& lane, Time now);

  void add(const Slice& slice, Time retry_at) { waiting_.emplace(retry_at, slice); }
  std::vector<Due> take_due(Time now);
  // Passes the selected messages to `removed`, which must not add any.
  void remove(const Selection& selection, const std::function<void(const Slice&)>& removed);

  const absl::btree_multimap<Time, Slice>& waiting() const { return waiting_; }
  Time next_deadline() const { return waiting_.empty() ? never : waiting_.begin()->first; }

 private:
  Duration backoff(const Slice& slice, const Failure& failure) const;
  std::string_view reason_to_keep(const Slice& slice, const Failure& failure) const;

  const GroupContext group_;
  LastFailures& last_failures_;
  absl::btree_multimap<Time, Slice> waiting_;
};

}  // namespace fairlane::core
