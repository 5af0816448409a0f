#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "server/storage/directory/segment_name.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// One queue's folder: what its files are called, and how one is made.
struct QueueFolder {
  struct Listing {
    // In order.
    std::vector<SegmentName> segments;
    // Those that a merged segment has replaced.
    std::vector<SegmentName> replaced;
    // Files that were never finished, and indexes of segments that are gone.
    std::vector<std::string> leftovers;
  };

  std::string path_of(const std::string& file) const { return path + "/" + file; }
  Listing list() const;

  RecordReader open_reader(const SegmentName& segment) const;
  RecordWriter open_writer(const SegmentName& segment, std::uint64_t offset) const;

  // A file is written under a temporary name and synced, and only then gets its own. sync() makes that last.
  RecordWriter begin_file(const std::string& file, ChecksumSeed seed) const;
  RecordWriter begin_file(const SegmentName& segment) const {
    return begin_file(segment.log_file(), seed(segment));
  }
  void finish_file(const std::string& file, RecordWriter& writer) const;
  void abandon_file(const std::string& file) const;
  // For a file that does no harm if it stays.
  void try_to_remove(const std::string& file) const;
  void sync() const { files->sync_directory(path); }

  ChecksumSeed seed(const SegmentName& segment) const { return checksum_seed(salt, segment.last); }

  FileSystem* files = nullptr;
  std::string path;
  // Random for each queue, and in the header of each of its files.
  std::uint64_t salt = 0;
};

std::uint64_t random_salt();

}  // namespace fairlane::storage
