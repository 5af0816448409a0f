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

// What the broker keeps in memory about one segment file.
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
  // An estimate of the size that the file would have after compaction.
  std::uint64_t needed_bytes() const;

  SegmentName name;
  // All messages of this segment and of earlier segments have ids below this one.
  model::MessageId end_id;
  // The offset of its last sync marker, or of its seal.
  std::uint64_t end = file_header_size;
  bool sealed = false;
  // A sparse index from message ids to offsets.
  std::vector<Block> blocks;
  std::uint64_t run_record_bytes = 0;
  // The stored_bytes() of all its messages, and of the unacked ones. `live` is an estimate once messages have
  // expired or been purged.
  std::uint64_t stored = 0;
  std::uint64_t live = 0;

  // The size of its index file, or zero if it has none.
  std::uint64_t index_bytes = 0;
  // When the compactor first found that the segment has no index, and that it is mostly dead.
  model::Time unindexed_since = model::never;
  model::Time mostly_dead_since = model::never;
};

}  // namespace fairlane::storage
