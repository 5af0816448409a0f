#pragma once

#include <memory>
#include <vector>

#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Background work on sealed segments that takes several steps.
class Job {
 public:
  virtual ~Job() = default;

  // Does a few milliseconds of work, and returns whether the job has finished.
  virtual bool step() = 0;
  // A segment that a job uses must not be removed.
  virtual bool uses(const Segment& segment) const = 0;
  // Removes the unfinished output after step() has thrown.
  virtual void abandon() = 0;
};

// Reads a sealed segment and writes its index.
std::unique_ptr<Job> indexing_job(Log& log, SegmentName segment);

// Copies the unacked messages of the sealed segments in `range` into one segment that takes their place. It
// adds the inputs whose files can then be removed to `replaced`.
std::unique_ptr<Job> compaction_job(Log& log, SegmentName range, std::vector<SegmentName>& replaced);

}  // namespace fairlane::storage
