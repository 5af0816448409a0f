#pragma once

#include <cstdint>

#include "server/core/dispatch/group_context.hpp"
#include "server/core/dispatch/last_failures.hpp"

namespace fairlane::core {

// Counts the messages that a group has received and not finished, wherever they are. Every message ends in
// finish() exactly once: acked, dead-lettered, expired or purged.
class UnackedMessages {
 public:
  UnackedMessages(const GroupContext& group, LastFailures& last_failures)
      : group_(group), last_failures_(last_failures) {}

  void add(Share& share, std::uint64_t messages) {
    count_ += messages;
    share.backlog += messages;
    share.counters->received = true;
  }
  // Also gives up the slice's hold on its run.
  void finish(const Slice& slice, Disposition disposition, Time now) {
    finish(*slice.run->source, span_of(slice), slice.run, disposition, now);
    group_.clients.drop(slice);
  }
  // `run` is null if the messages are on disk only.
  void finish(Source& source, const Span& span, const Run* run, Disposition disposition, Time now) {
    Share& share = *source.find_lane(group_.slot)->share;
    share.counters->finished[static_cast<std::size_t>(disposition)] += span.count;
    share.backlog -= span.count;
    count_ -= span.count;
    last_failures_.erase(span);
    group_.owner.finished(group_, source, span, run, now);
  }

  std::uint64_t count() const { return count_; }

 private:
  const GroupContext group_;
  LastFailures& last_failures_;
  std::uint64_t count_ = 0;
};

}  // namespace fairlane::core
