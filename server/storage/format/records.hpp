// Reads and writes a file that consists of a header and checksummed records. docs/internals/storage-format.md
// describes the bytes.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "server/model/types.hpp"
#include "server/storage/format/version.hpp"
#include "server/storage/io/file_system.hpp"

namespace fairlane::storage {

inline constexpr std::uint64_t file_header_size = 24;
inline constexpr std::uint64_t record_header_size = 16;
// The size of a sync marker or a seal, including its record header.
inline constexpr std::uint64_t marker_size = record_header_size + 8;

// The values are stored. records.proto describes the bodies, except those of a sync marker and a seal.
enum class RecordType : std::uint8_t {
  definition = 1,
  snapshot,
  run,
  commit,
  // Written after a sync. It proves that everything before it has reached the disk.
  sync_marker,
  // Replaces the last sync marker of a segment that is closed for writing.
  seal,
  index,
};

// A record's checksum depends on its file's seed and on its offset. So a record that has ended up in the
// wrong place is rejected, and so is one that a publisher has embedded in a payload.
using ChecksumSeed = std::uint64_t;
constexpr ChecksumSeed checksum_seed(std::uint64_t salt, std::uint64_t segment_number) {
  return salt + (segment_number << 40);
}

struct Record {
  RecordType type;
  std::uint64_t offset;
  // Valid until the reader's next call.
  std::string_view body;

  std::uint64_t end() const { return offset + record_header_size + body.size(); }
  // For a sync marker or a seal: all messages before it have ids below this one.
  model::MessageId next_id() const;
};

// Buffers records and writes them to a file, starting at a given offset. The destructor does not flush.
class RecordWriter {
 public:
  RecordWriter(std::unique_ptr<File> file, ChecksumSeed seed, std::uint64_t offset)
      : file_(std::move(file)), seed_(seed), flushed_(offset) {}

  void add_file_header(std::uint64_t salt);
  // The record's body is `head` followed by `tail`.
  void add(RecordType type, std::string_view head, std::string_view tail = {});
  // Adds a sync marker or a seal.
  void add_marker(RecordType type, model::MessageId next_id);

  void flush();
  void sync();
  std::uint64_t offset() const { return flushed_ + buffer_.size(); }

 private:
  std::unique_ptr<File> file_;
  ChecksumSeed seed_;
  std::uint64_t flushed_;
  std::string buffer_;
};

// Reads the records of one file through a buffer.
class RecordReader {
 public:
  // The read-ahead for going through a whole file.
  static constexpr std::uint64_t scan_bytes = 256 << 10;

  // A file that is missing counts as damage.
  RecordReader(FileSystem& files, std::string path, ChecksumSeed seed);

  const std::string& path() const { return path_; }
  std::uint64_t size() const { return size_; }

  // Reads the salt from the file's header. Returns nothing if the header is damaged, and throws if it has an
  // unknown version.
  std::optional<std::uint64_t> salt();
  // Zero until salt() has found the header intact.
  std::uint32_t version() const { return version_; }
  // Returns the record that starts at `offset`, if it is complete, has the right checksums and passes
  // is_valid().
  std::optional<Record> read(std::uint64_t offset, std::uint64_t read_ahead = scan_bytes);
  // Like read(), but checks only the header of the record.
  std::optional<Record> read_unchecked(std::uint64_t offset, std::uint64_t read_ahead = scan_bytes);
  // Returns the first offset at or after `offset` at which read() succeeds, or size() if there is none.
  std::uint64_t find_record(std::uint64_t offset);
  // Whether a sync marker or a seal follows `offset`, which proves that the bytes there had been synced.
  bool was_synced(std::uint64_t offset);

  [[noreturn]] void fail(std::uint64_t offset, std::string_view what) const {
    throw Error::damage(path_, offset, what);
  }

 private:
  // Returns a pointer to those bytes of the file, or null if the file is too short.
  const char* fetch(std::uint64_t offset, std::uint64_t length, std::uint64_t read_ahead);

  std::string path_;
  ChecksumSeed seed_;
  std::unique_ptr<File> file_;
  std::uint64_t size_ = 0;
  std::uint32_t version_ = 0;
  std::unique_ptr<char[]> buffer_;
  std::uint64_t capacity_ = 0;
  std::uint64_t buffer_offset_ = 0;
  std::uint64_t buffer_size_ = 0;
};

}  // namespace fairlane::storage
