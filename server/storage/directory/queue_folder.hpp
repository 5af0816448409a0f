#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "server/storage/directory/segment_name.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// The folder of one queue. It lists and opens the queue's files, and creates new ones atomically.
struct QueueFolder {
  struct Listing {
    // The current segments, oldest first.
    std::vector<SegmentName> segments;
    // Segments that a merged segment has replaced.
    std::vector<SegmentName> replaced;
    // Files that were never finished, and indexes of segments that are gone.
    std::vector<std::string> leftovers;
  };

  std::string path_of(const std::string& file) const { return path + "/" + file; }
  Listing list() const;

  RecordReader open_reader(const SegmentName& segment) const;
  RecordWriter open_writer(const SegmentName& segment, std::uint64_t offset) const;

  // begin_file() creates a file under a temporary name. finish_file() syncs it and gives it its real name,
  // which is durable after sync(). abandon_file() removes the temporary file instead.
  RecordWriter begin_file(const std::string& file, ChecksumSeed seed) const;
  RecordWriter begin_file(const SegmentName& segment) const {
    return begin_file(segment.log_file(), seed(segment));
  }
  void finish_file(const std::string& file, RecordWriter& writer) const;
  void abandon_file(const std::string& file) const;
  // Ignores a failure, so it is only for a file that does no harm if it stays.
  void try_to_remove(const std::string& file) const;
  void sync() const { files->sync_directory(path); }

  ChecksumSeed seed(const SegmentName& segment) const { return checksum_seed(salt, segment.last); }

  FileSystem* files = nullptr;
  std::string path;
  // A random number for each queue, which is stored in the header of each of its files.
  std::uint64_t salt = 0;
};

std::uint64_t random_salt();

}  // namespace fairlane::storage
