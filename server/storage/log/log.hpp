#pragma once

#include <algorithm>
#include <vector>

#include "server/storage/directory/queue_folder.hpp"
#include "server/storage/log/log_state.hpp"
#include "server/storage/log/segment.hpp"

namespace fairlane::storage {

// The log of one queue, as far as it is synced to the disk.
struct Log {
  QueueFolder folder;
  LogState state;
  // Oldest first. The last segment is the head, to which commits are appended. A memory queue has no
  // segments.
  std::vector<Segment> segments;
  LogClock clock;

  Segment& head() { return segments.back(); }

  // `id` must be the id of a stored message.
  Segment& segment_of(model::MessageId id) {
    return *std::partition_point(segments.begin(), segments.end() - 1,
                                 [&](const Segment& segment) { return segment.end_id <= id; });
  }

  bool has_unacked(const Segment& segment) const {
    return !segment.blocks.empty() && state.has_unacked(segment.blocks.front().first_id, segment.end_id);
  }

  std::vector<core::Span> unacked_in(const Segment& segment) const {
    if (segment.blocks.empty()) return {};
    return state.unacked(segment.blocks.front().first_id, segment.end_id);
  }
};

}  // namespace fairlane::storage
