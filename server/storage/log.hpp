#pragma once

#include <algorithm>
#include <vector>

#include "server/storage/folder.hpp"
#include "server/storage/ledger.hpp"
#include "server/storage/segment.hpp"

namespace fairlane::storage {

// What is on the disk of one queue, as far as it is synced.
struct Log {
  Folder folder;
  Ledger ledger;
  // In order. The last is the head, which commits go to. A memory queue has none.
  std::vector<Segment> segments;
  LogClock clock;

  Segment& head() { return segments.back(); }

  // For a message that is stored.
  Segment& segment_of(model::MessageId id) {
    return *std::partition_point(segments.begin(), segments.end() - 1,
                                 [&](const Segment& segment) { return segment.end_id <= id; });
  }

  bool has_unacked(const Segment& segment) const {
    return !segment.blocks.empty() && ledger.has_unacked(segment.blocks.front().first_id, segment.end_id);
  }

  std::vector<core::Span> unacked_in(const Segment& segment) const {
    if (segment.blocks.empty()) return {};
    return ledger.unacked(segment.blocks.front().first_id, segment.end_id);
  }
};

}  // namespace fairlane::storage
