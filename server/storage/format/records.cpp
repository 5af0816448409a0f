#include "server/storage/format/records.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

#include <fmt/core.h>
#include <xxhash.h>

#include "common/text.hpp"
#include "server/storage/format/validation.hpp"

namespace fairlane::storage {
namespace {

static_assert(std::endian::native == std::endian::little, "numbers are stored as they lie in memory");

constexpr std::string_view magic = "FAIRLANE";
// Writing this much at a time keeps the buffer in the processor's cache, and the disk busy meanwhile.
constexpr std::size_t flush_bytes = 512 << 10;

template <class Number>
Number load(const char* bytes) {
  Number number;
  std::memcpy(&number, bytes, sizeof number);
  return number;
}

template <class Number>
void store(char* bytes, Number number) {
  std::memcpy(bytes, &number, sizeof number);
}

std::array<char, file_header_size> file_header(std::uint32_t version, std::uint64_t salt) {
  std::array<char, file_header_size> header{};
  magic.copy(header.data(), magic.size());
  store(&header[8], version);
  store(&header[12], salt);
  store(&header[20], static_cast<std::uint32_t>(XXH3_64bits(header.data(), 20)));
  return header;
}

// Returns the first eight bytes of a record: five for its length and type, and three for a checksum of those.
// Having their own checksum means that a reader never follows a damaged length.
std::uint64_t with_check(std::uint64_t length_and_type, ChecksumSeed seed) {
  return length_and_type | XXH3_64bits_withSeed(&length_and_type, 5, seed) << 40;
}

// The seed is added instead of passed to XXH3, which would derive a new secret from it for each long input.
std::uint64_t checksum(std::string_view body, ChecksumSeed seed) {
  return XXH3_64bits(body.data(), body.size()) + seed;
}

}  // namespace

model::MessageId Record::next_id() const { return {body.size() == 8 ? load<std::uint64_t>(body.data()) : 0}; }

void RecordWriter::add_file_header(std::uint64_t salt) {
  buffer_.append(file_header(format_version, salt).data(), file_header_size);
}

void RecordWriter::add(RecordType type, std::string_view head, std::string_view tail) {
  const std::uint64_t length = head.size() + tail.size();
  if (length > UINT32_MAX) throw Error(Error::Kind::failed, "cannot write a record of more than 4 GiB");
  const ChecksumSeed seed = seed_ + offset();
  const std::size_t start = buffer_.size();
  buffer_.append(record_header_size, '\0').append(head).append(tail);
  store(&buffer_[start], with_check(length | static_cast<std::uint64_t>(type) << 32, seed));
  store(&buffer_[start + 8], checksum(std::string_view(buffer_).substr(start + record_header_size), seed));
  if (buffer_.size() < flush_bytes) return;
  const std::uint64_t from = flushed_;
  flush();
  file_->start_sync(from, flushed_ - from);
}

void RecordWriter::add_marker(RecordType type, model::MessageId next_id) {
  std::array<char, 8> body{};
  store(body.data(), next_id.value);
  add(type, {body.data(), body.size()});
}

void RecordWriter::flush() {
  if (buffer_.empty()) return;
  file_->write(flushed_, buffer_);
  flushed_ += buffer_.size();
  buffer_.clear();
}

void RecordWriter::sync() {
  flush();
  file_->sync();
}

RecordReader::RecordReader(FileSystem& files, std::string path, ChecksumSeed seed)
    : path_(std::move(path)), seed_(seed) {
  try {
    file_ = files.open(path_, FileSystem::Mode::read);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::not_found) throw;
    fail(0, "the file is missing");
  }
  size_ = file_->size();
}

const char* RecordReader::fetch(std::uint64_t offset, std::uint64_t length, std::uint64_t read_ahead) {
  if (offset > size_ || length > size_ - offset) return nullptr;
  if (offset < buffer_offset_ || offset + length > buffer_offset_ + buffer_size_) {
    const std::uint64_t wanted = std::min(std::max(length, read_ahead), size_ - offset);
    if (wanted > capacity_) {
      buffer_ = std::make_unique_for_overwrite<char[]>(wanted);
      capacity_ = wanted;
    }
    buffer_offset_ = offset;
    buffer_size_ = 0;
    buffer_size_ = file_->read(offset, {buffer_.get(), wanted});
    if (buffer_size_ < length) return nullptr;
  }
  return buffer_.get() + (offset - buffer_offset_);
}

std::optional<std::uint64_t> RecordReader::salt() {
  const char* header = fetch(0, file_header_size, 0);
  if (header == nullptr) return std::nullopt;
  const auto salt = load<std::uint64_t>(header + 12);
  const auto version = load<std::uint32_t>(header + 8);
  for (std::uint32_t known = oldest_format_version; known <= format_version; ++known) {
    const auto expected = file_header(known, salt);
    if (std::memcmp(header, expected.data(), file_header_size) == 0) {
      version_ = version;
      return salt;
    }
    // If the checksum matches a known version, the version number is merely damaged.
    if (load<std::uint32_t>(header + 20) == load<std::uint32_t>(&expected[20])) return std::nullopt;
  }
  if (std::string_view(header, magic.size()) == magic &&
      (version < oldest_format_version || version > format_version)) {
    throw Error(Error::Kind::unknown_version,
                fmt::format("{} has format version {}, and this fairlaned reads only versions {} to {}",
                            printable(path_), version, oldest_format_version, format_version));
  }
  return std::nullopt;
}

std::optional<Record> RecordReader::read_unchecked(std::uint64_t offset, std::uint64_t read_ahead) {
  const char* header = fetch(offset, record_header_size, read_ahead);
  if (header == nullptr) return std::nullopt;
  const auto type = load<RecordType>(header + 4);
  if (type < RecordType::definition || type > RecordType::index) return std::nullopt;
  const auto first = load<std::uint64_t>(header);
  if (first != with_check(first & 0xFF'FFFF'FFFF, seed_ + offset)) return std::nullopt;
  const auto length = load<std::uint32_t>(header);
  const char* whole = fetch(offset, record_header_size + length, read_ahead);
  if (whole == nullptr) return std::nullopt;
  return Record{type, offset, {whole + record_header_size, length}};
}

std::optional<Record> RecordReader::read(std::uint64_t offset, std::uint64_t read_ahead) {
  const std::optional<Record> record = read_unchecked(offset, read_ahead);
  if (!record || load<std::uint64_t>(record->body.data() - 8) != checksum(record->body, seed_ + offset))
    return std::nullopt;
  return is_valid(*record) ? record : std::nullopt;
}

std::uint64_t RecordReader::find_record(std::uint64_t offset) {
  while (offset < size_ && !read(offset)) ++offset;
  return std::min(offset, size_);
}

bool RecordReader::was_synced(std::uint64_t offset) {
  while (const std::optional<Record> record = read(find_record(offset))) {
    if (record->type == RecordType::sync_marker || record->type == RecordType::seal) return true;
    offset = record->end();
  }
  return false;
}

}  // namespace fairlane::storage
