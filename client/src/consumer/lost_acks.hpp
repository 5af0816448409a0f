#pragma once

#include <fairlane/status.hpp>

#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <vector>

#include "client/src/base/time.hpp"
#include "client/src/connection/call_result.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// The report of `count` acks that the broker ignores. `id` is that of one of their messages.
Status late_acks(std::uint64_t count, std::optional<std::uint64_t> id);

// Finds the finished jobs of one stream whose acks did not take effect. Each report is OK if there are none.
//
// The broker revokes only tags that it has no ack for. So an ack is lost if its tag is revoked.
class LostAcks {
 public:
  void acked(TagRange tags);
  // The job that finished last, so that a report can name it.
  void name_last(Tag tag, std::uint64_t id) { last_ = Job{tag, id}; }
  void revoked(std::span<const TagRange> ranges);

  // Reports the acked tags among those that were revoked since the last call.
  Status take_revoked(Time now);
  // Reports the acks that may be lost because the stream ended unexpectedly. Call take_revoked() first.
  Status unconfirmed(const CallResult& ended, bool all_sent, Time now) const;

 private:
  struct Job {
    Tag tag = 0;
    std::uint64_t id = 0;
  };

  // The acked ranges, as a map from end to first tag.
  std::map<Tag, Tag> acked_;
  std::vector<TagRange> revoked_;
  std::optional<Job> last_;
  // The clock is read once for all the acks between two reports.
  bool has_new_acks_ = false;
  std::optional<Time> acked_at_;
};

}  // namespace fairlane::detail
