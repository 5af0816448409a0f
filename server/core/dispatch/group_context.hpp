#pragma once

#include <cstdint>

#include "server/core/base/failed_span.hpp"
#include "server/core/durability/pager.hpp"
#include "server/core/state/clients.hpp"

namespace fairlane::core {

// Which group this is, and what it shares with the rest of its queue. Each part of the group has a copy.
struct GroupContext {
  // The queue's backlog, which is told what becomes of the messages. It removes no source during these calls.
  class Owner {
   public:
    virtual ~Owner() = default;
    // `run` has the messages, or is null if they are on disk only.
    virtual void finished(const GroupContext& group, Source& source, const Span& span, const Run* run,
                          Time now) = 0;
    virtual void failed(const GroupContext& group, const FailedSpan& failed, Time now) = 0;
  };

  GroupNumber number;
  Slot slot;
  const QueueConfig& config;
  const Limits& limits;
  Clients& clients;
  Owner& owner;
  // Null in a memory queue.
  Pager* pager;

  Lane& lane_of(const Slice& slice) const { return *slice.run->source->find_lane(slot); }
  bool has_leases() const { return config.ordering == Ordering::per_source; }
  // Whether a message with this many failures has used all its attempts.
  bool exhausted(std::uint32_t failures) const {
    return config.max_attempts != 0 && failures >= config.max_attempts;
  }
  // The same for the lane's first waiting message, if there is one.
  bool first_exhausted(const Lane& lane) const {
    return config.max_attempts != 0 && !lane.empty() && exhausted(lane.front_failures());
  }
};

}  // namespace fairlane::core
