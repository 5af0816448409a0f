#pragma once

#include <cstdint>

#include "server/core/durability/journal.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Writes to the head of a log.
//
// A step that fails may leave the disk in a state that the log does not describe. That is mended before
// anything else is written, by doing the work again: a sync is never merely repeated.
class Appender {
 public:
  Appender(Log& log, std::uint64_t segment_bytes) : log_(log), segment_bytes_(segment_bytes) {}

  // If it throws, the log is as it was. So is the disk, unless tail_unknown().
  void commit(const core::Commit& commit, const ClockReading& now);
  // Begins a new head, and seals the old one.
  void roll();

  bool tail_unknown() const { return tail_unknown_; }
  void recover_from_failure();

  // Of the head, up to the end of its snapshot.
  std::uint64_t snapshot_end() const { return snapshot_end_; }

 private:
  void write(const core::Commit& commit, const ClockReading& now);

  Log& log_;
  const std::uint64_t segment_bytes_;
  std::uint64_t snapshot_end_ = 0;
  // The head may end with a part of a commit that failed, or with all of it.
  bool tail_unknown_ = false;
  // The next segment may or may not survive a crash, so the head must not change.
  bool roll_unfinished_ = false;
};

// Writes a new segment that holds a snapshot of `state`. The caller has to sync the directory.
Segment create_segment(const QueueFolder& folder, std::uint64_t number, const LogState& state);
// Marks the head as synced up to its end. The mark is not synced itself, and a failure is ignored: the next
// commit writes it again.
void write_sync_marker(Log& log);
// For a segment whose successor is on the disk for good.
void write_seal(Log& log, Segment& segment);

}  // namespace fairlane::storage
