#pragma once

#include <algorithm>
#include <cstdint>

#include "server/core/dispatch/consumer.hpp"
#include "server/core/dispatch/group_context.hpp"

namespace fairlane::core {

// Owns the ranges of messages that a group's consumers hold, issues their tags and keeps their ack deadlines.
// Each range is in its consumer's tree, by tag, and in one list for the group, by deadline.
class InFlightRanges {
 public:
  using ByDeadline = List<InFlightRange, &InFlightRange::by_deadline>;

  explicit InFlightRanges(const GroupContext& group)
      : group_(group), ack_timeout_(group.config.ack_timeout) {}

  // Gives the slice the consumer's next tags. `share` belongs to the client that published it.
  InFlightRange& add(Consumer& consumer, Share& share, const Slice& slice, Time now);
  // Destroys the range.
  void remove(InFlightRange& range, Share& share, Time now);
  // Splits the range so that one part holds exactly `tags`, and returns that part.
  InFlightRange& split_out(InFlightRange& range, TagRange tags);
  // Restarts the range's ack timeout.
  void extend(InFlightRange& range, Time now);
  // A shorter timeout also applies to the ranges in flight. Returns whether the timeout has changed.
  bool set_ack_timeout(Duration timeout, Time now);

  // Calls action(range, part) for each part of `tags` that the consumer holds, in order. The action may
  // destroy any range.
  template <class Action>
  static void for_each_held(Consumer& consumer, TagRange tags, Action action) {
    auto& ranges = consumer.in_flight_ranges;
    for (Tag next = tags.first; next < tags.end() && !ranges.empty();) {
      auto found = ranges.begin();
      if (found->key() <= next) found = ranges.upper_bound(next);
      if (found == ranges.end() || found->first_tag >= tags.end()) return;
      const Tag first = std::max(next, found->first_tag);
      next = std::min(tags.end(), found->key());
      action(*found, TagRange{first, next - first});
    }
  }

  ByDeadline& by_deadline() { return by_deadline_; }
  const ByDeadline& by_deadline() const { return by_deadline_; }
  Time next_deadline() const { return by_deadline_.empty() ? never : by_deadline_.front().deadline; }
  std::uint64_t messages() const { return messages_; }

 private:
  InFlightRange& split_front(InFlightRange& range, std::uint64_t messages);

  const GroupContext group_;
  // All ranges have the same timeout, so appending keeps the list sorted.
  ByDeadline by_deadline_;
  Duration ack_timeout_;
  std::uint64_t messages_ = 0;
};

}  // namespace fairlane::core
