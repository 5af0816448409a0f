#pragma once

#include <memory>
#include <vector>

#include "server/storage/compaction/compactor.hpp"

namespace fairlane::storage {

// Reads a sealed segment and writes its index.
std::unique_ptr<Compactor::Job> indexing_job(Log& log, SegmentName segment);

// Copies the unacked messages of the sealed segments in `range` into one that takes their place. It adds
// those whose files are then left over to `replaced`.
std::unique_ptr<Compactor::Job> compaction_job(Log& log, SegmentName range,
                                               std::vector<SegmentName>& replaced);

}  // namespace fairlane::storage
