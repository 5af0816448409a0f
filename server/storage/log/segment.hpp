#pragma once

#include <cstdint>
#include <vector>

#include "server/model/types.hpp"
#include "server/storage/directory/segment_name.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// Where a run record is, and what it holds.
struct RunLocation {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  model::MessageId first_id;
  std::uint64_t count = 0;
  std::uint64_t bytes = 0;
};

// What is kept in memory of one file of a log.
struct Segment {
  // Runs that start within this distance share an entry of `blocks`.
  static constexpr std::uint64_t block_bytes = 8 << 10;

  struct Block {
    model::MessageId first_id;
    std::uint64_t offset;
  };

  // Runs are added in the order of the file, which is the order of their ids.
  void add(const RunLocation& run);

  std::uint64_t file_bytes() const { return end + marker_size; }
  // About what a compaction would leave of it.
  std::uint64_t needed_bytes() const;

  SegmentName name;
  // It has no message from this id on, and neither has any earlier segment.
  model::MessageId end_id;
  // Where its last mark or its seal starts.
  std::uint64_t end = file_header_size;
  bool sealed = false;
  std::vector<Block> blocks;
  std::uint64_t run_record_bytes = 0;
  // The stored_bytes() of all its messages, and of those that are unacked. The second is an estimate once
  // messages have expired or been purged.
  std::uint64_t stored = 0;
  std::uint64_t live = 0;

  // Zero without an index file.
  std::uint64_t index_bytes = 0;
  // When upkeep first found it without an index, and mostly dead.
  model::Time unindexed_since = model::never;
  model::Time mostly_dead_since = model::never;
};

}  // namespace fairlane::storage
