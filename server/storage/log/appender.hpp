#pragma once

#include <cstdint>

#include "server/core/durability/journal.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Writes to the head of a log.
//
// A write that fails may leave the disk in a state that the Log does not describe. The appender corrects that
// before it writes anything else, by doing the work again. It never just repeats a sync, which could succeed
// without the data.
class Appender {
 public:
  Appender(Log& log, std::uint64_t segment_bytes) : log_(log), segment_bytes_(segment_bytes) {}

  // Returns once the commit is synced. If it throws, the Log is unchanged, and so is the disk unless
  // tail_unknown() is true.
  void commit(const core::Commit& commit, const ClockReading& now);
  // Starts a new head segment, and seals the old one.
  void roll();

  bool tail_unknown() const { return tail_unknown_; }
  // Truncates what a failed commit has left, and finishes an interrupted roll(). Does nothing otherwise.
  void recover_from_failure();

  // The offset in the head at which its snapshot ends.
  std::uint64_t snapshot_end() const { return snapshot_end_; }

 private:
  void write(const core::Commit& commit, const ClockReading& now);

  Log& log_;
  const std::uint64_t segment_bytes_;
  std::uint64_t snapshot_end_ = 0;
  // A commit has failed, and the head may end with some or all of its records.
  bool tail_unknown_ = false;
  // The next segment may or may not survive a crash, so nothing may be appended to the current head.
  bool roll_unfinished_ = false;
};

// Writes a new segment that holds a snapshot of `state`. The caller has to sync the folder.
Segment create_segment(const QueueFolder& folder, std::uint64_t number, const LogState& state);
// Writes a sync marker at the end of the head. The marker itself is not synced, and a failure to write it is
// ignored, because the next commit writes it again.
void write_sync_marker(Log& log);
// Seals a segment. The next segment must already be durable.
void write_seal(Log& log, Segment& segment);

}  // namespace fairlane::storage
