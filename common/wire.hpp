// Protobuf's wire format, for the message path, where generated classes would allocate for each message.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace fairlane::wire {

enum class Type : std::uint8_t { varint = 0, fixed64 = 1, bytes = 2, group = 3, group_end = 4, fixed32 = 5 };

constexpr std::uint32_t key(std::uint32_t number, Type type) {
  return number << 3 | static_cast<std::uint32_t>(type);
}

inline constexpr std::size_t max_varint_size = 10;

constexpr std::size_t varint_size(std::uint64_t value) {
  return (static_cast<std::size_t>(std::bit_width(value | 1)) + 6) / 7;
}

// The size of a length-delimited field numbered below 16.
constexpr std::size_t bytes_field_size(std::size_t length) { return 1 + varint_size(length) + length; }

// The put functions write at `out`, which must have room, and return the end of what they wrote.
inline char* put_varint(char* out, std::uint64_t value) {
  for (; value >= 0x80; value >>= 7) *out++ = static_cast<char>(value | 0x80);
  *out++ = static_cast<char>(value);
  return out;
}

inline char* put_varint_field(char* out, std::uint32_t number, std::uint64_t value) {
  return put_varint(put_varint(out, key(number, Type::varint)), value);
}

// Opens a length-delimited field; the caller appends `length` bytes.
[[gnu::always_inline]] inline char* put_bytes_header(char* out, std::uint32_t number, std::size_t length) {
  return put_varint(put_varint(out, key(number, Type::bytes)), length);
}

[[gnu::always_inline]] inline char* put_bytes_field(char* out, std::uint32_t number, std::string_view value) {
  out = put_bytes_header(out, number, value.size());
  return out + value.copy(out, value.size());
}

struct Field {
  // Compare with key(): as in protobuf, a known number with another type is an unknown field.
  std::uint32_t key = 0;
  std::uint64_t varint = 0;
  std::string_view bytes;
};

// Walks the fields of one encoded message:
//   for (Field field; reader.next(field);) { ... }
//   if (reader.failed()) { ... }
class Reader {
 public:
  explicit Reader(std::string_view encoded) : at_(encoded.data()), end_(encoded.data() + encoded.size()) {}

  // False at the end, or where the encoding is broken.
  [[gnu::always_inline]] bool next(Field& field) {
    if (at_ == end_) return false;
    if (read_key(field.key) && read_value(field, 0)) return true;
    failed_ = true;
    at_ = end_;
    return false;
  }

  // For a length-delimited field whose bytes may be elsewhere: reads its key, and its length into `varint`.
  // For anything else it returns false and stays where it is.
  bool next_length(Field& field) {
    const char* const start = at_;
    if (read_key(field.key) && static_cast<Type>(field.key & 7) == Type::bytes &&
        read_varint(field.varint, 5))
      return true;
    at_ = start;
    return false;
  }

  // For packed numbers, which have no keys. False at the end too.
  bool next_varint(std::uint64_t& value) { return read_varint(value, max_varint_size); }

  bool failed() const { return failed_; }
  const char* position() const { return at_; }

 private:
  // Below the nesting limit of every protobuf runtime (64 or more), even inside a delivery.
  static constexpr int max_group_depth = 32;

  [[gnu::always_inline]] bool read_varint(std::uint64_t& value, unsigned max_bytes) {
    if (at_ != end_ && static_cast<unsigned char>(*at_) < 0x80) [[likely]] {
      value = static_cast<unsigned char>(*at_++);
      return true;
    }
    value = 0;
    for (unsigned i = 0; i < max_bytes && at_ != end_; ++i) {
      const auto byte = static_cast<unsigned char>(*at_++);
      value |= std::uint64_t{byte & 0x7FU} << (7 * i);
      // Some runtimes refuse bits past the 64th.
      if (byte < 0x80) return i < 9 || byte <= 1;
    }
    return false;
  }

  [[gnu::always_inline]] bool read_key(std::uint32_t& out) {
    std::uint64_t value = 0;
    if (!read_varint(value, 5) || value > UINT32_MAX) return false;
    out = static_cast<std::uint32_t>(value);
    return out >> 3 != 0;
  }

  [[gnu::always_inline]] bool take(std::uint64_t length, std::string_view& out) {
    if (length > static_cast<std::uint64_t>(end_ - at_)) return false;
    out = {at_, static_cast<std::size_t>(length)};
    at_ += length;
    return true;
  }

  [[gnu::always_inline]] bool read_value(Field& field, int depth) {
    const auto type = static_cast<Type>(field.key & 7);
    if (type == Type::bytes) [[likely]] {
      std::uint64_t length = 0;
      return read_varint(length, 5) && take(length, field.bytes);
    }
    if (type == Type::varint) return read_varint(field.varint, max_varint_size);
    if (type == Type::fixed64) return take(8, field.bytes);
    if (type == Type::fixed32) return take(4, field.bytes);
    return type == Type::group && (at_ = end_of_group(at_, end_, field.key >> 3, depth + 1)) != nullptr;
  }

  // Null if it is broken. It takes no reader, so that the caller's can stay in registers.
  [[gnu::noinline]] static const char* end_of_group(const char* at, const char* end, std::uint32_t number,
                                                    int depth) {
    if (depth > max_group_depth) return nullptr;
    Reader reader({at, static_cast<std::size_t>(end - at)});
    for (Field inner; reader.read_key(inner.key);) {
      if (inner.key == key(number, Type::group_end)) return reader.at_;
      if (!reader.read_value(inner, depth)) return nullptr;
    }
    return nullptr;
  }

  const char* at_;
  const char* end_;
  bool failed_ = false;
};

}  // namespace fairlane::wire
