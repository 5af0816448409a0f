// A file as a header and checksummed records. docs/internals/storage-format.md describes the bytes.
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
// Of a mark or a seal.
inline constexpr std::uint64_t marker_size = record_header_size + 8;

enum class RecordType : std::uint8_t { definition = 1, snapshot, run, commit, sync_marker, seal, index };

// A checksum depends on this and on the record's offset. So neither a record that has ended up in another
// place nor one that a publisher has put into a payload passes for one of ours.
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
  // Of a mark or a seal: no message before it has this id or a higher one.
  model::MessageId next_id() const;
};

class RecordWriter {
 public:
  RecordWriter(std::unique_ptr<File> file, ChecksumSeed seed, std::uint64_t offset)
      : file_(std::move(file)), seed_(seed), flushed_(offset) {}

  void add_file_header(std::uint64_t salt);
  // The body is the two parts together.
  void add(RecordType type, std::string_view head, std::string_view tail = {});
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

class RecordReader {
 public:
  // What a reader that goes through a whole file fetches at a time.
  static constexpr std::uint64_t scan_bytes = 256 << 10;

  // A file that is missing counts as damage.
  RecordReader(FileSystem& files, std::string path, ChecksumSeed seed);

  const std::string& path() const { return path_; }
  std::uint64_t size() const { return size_; }

  // From the file's header. Empty if that is damaged; throws if it is of an unknown version.
  std::optional<std::uint64_t> salt();
  // Zero until salt() has found the header intact.
  std::uint32_t version() const { return version_; }
  // Empty unless a whole, intact record starts there, with a body that a broker could have written.
  std::optional<Record> read(std::uint64_t offset, std::uint64_t read_ahead = scan_bytes);
  // The same, but with only the record's header checked.
  std::optional<Record> read_unchecked(std::uint64_t offset, std::uint64_t read_ahead = scan_bytes);
  // The first offset from here on at which read() succeeds, or else size().
  std::uint64_t find_record(std::uint64_t offset);
  // Whether a mark or a seal follows, which proves that these bytes had been synced.
  bool was_synced(std::uint64_t offset);

  [[noreturn]] void fail(std::uint64_t offset, std::string_view what) const {
    throw Error::damage(path_, offset, what);
  }

 private:
  // Null if the file ends before them.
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
