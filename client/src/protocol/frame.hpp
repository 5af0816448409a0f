#pragma once

#include <fairlane/message.hpp>

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "client/src/base/bytes.hpp"
#include "client/src/protocol/fields.hpp"

namespace fairlane::detail {

// One encoded PublishRequest. Protobuf takes fields in any order, so whatever depends on the frame's place
// in the stream, such as a sequence number, can be appended when it is sent.
struct Frame {
  Bytes bytes;
  std::uint64_t messages = 0;

  std::size_t size() const { return bytes.view.size(); }
};

// The two halves of a frame of at least two messages.
std::pair<Frame, Frame> split(const Frame& frame);

// What the messages of a batch have in common.
struct BatchKey {
  std::string_view source;
  std::chrono::milliseconds delay{};

  bool operator==(const BatchKey&) const = default;
};

// A view of a message that is about to be encoded into a frame.
class OutgoingMessage {
 public:
  OutgoingMessage(std::string_view payload, std::string_view source, std::span<const Header> headers,
                  std::chrono::milliseconds delay = {})
      : payload_(payload),
        batch_{source, delay},
        headers_(headers),
        size_(wire::bytes_field_size(payload.size())) {
    for (const Header& header : headers) size_ += wire::bytes_field_size(entry_size(header));
  }

  const BatchKey& batch() const { return batch_; }
  // The size of the encoded Message.
  std::size_t size() const { return size_; }

  [[gnu::always_inline]] void encode(char* out) const {
    out = wire::put_bytes_field(out, fields::Message::payload, payload_);
    for (const Header& header : headers_) {
      out = wire::put_bytes_header(out, fields::Message::headers, entry_size(header));
      out = wire::put_bytes_field(out, fields::MapEntry::key, header.name);
      out = wire::put_bytes_field(out, fields::MapEntry::value, header.value);
    }
  }

 private:
  static std::size_t entry_size(const Header& header) {
    return wire::bytes_field_size(header.name.size()) + wire::bytes_field_size(header.value.size());
  }

  std::string_view payload_;
  BatchKey batch_;
  std::span<const Header> headers_;
  std::size_t size_;
};

// Encodes messages straight into the buffer that gRPC will send.
class FrameBuilder {
 public:
  FrameBuilder(std::string queue, std::string default_source)
      : queue_(std::move(queue)), default_source_(std::move(default_source)) {}

  std::uint64_t messages() const { return messages_; }

  // Opens a frame of `capacity` bytes, or of just enough for a first message that needs more.
  void start(std::size_t capacity, const BatchKey& first_batch, std::size_t first_size);

  // Where to encode a Message of `size` bytes; null when it does not fit, or no frame is open.
  [[gnu::always_inline]] char* add(const BatchKey& batch, std::size_t size) {
    const std::size_t needed = wire::bytes_field_size(size);
    if (messages_ > 0 && batch == batch_) {
      if (needed > room()) return nullptr;
    } else if (!start_batch(batch, needed)) {
      return nullptr;
    }
    char* const message = wire::put_bytes_header(at_, fields::Batch::messages, size);
    at_ = message + size;
    prefetch_room(needed);
    ++messages_;
    return message;
  }

  // Closes the frame, which must hold a message.
  Frame finish();

 private:
  std::size_t room() const { return static_cast<std::size_t>(end_ - at_); }
  // The buffer was last read on another core. Taking a lock waits for all earlier writes, so each message
  // would wait for its cache lines.
  [[gnu::always_inline]] void prefetch_room(std::size_t taken) const {
    constexpr std::size_t distance = 4096;
    if (room() <= distance) return;
    for (std::size_t back = 0; back < std::min(taken, distance); back += 64) {
      const char* const line = at_ + distance - back;
#ifdef __x86_64__
      // The builtin asks for a line to read, unless the program is compiled for a newer processor.
      asm("prefetchw %0" : : "m"(*line));
#else
      __builtin_prefetch(line, /*for writing*/ 1);
#endif
    }
  }
  std::string_view name_of(std::string_view source) const {
    return source.empty() ? std::string_view(default_source_) : source;
  }
  bool start_batch(const BatchKey& batch, std::size_t needed);
  void finish_batch();

  const std::string queue_;
  const std::string default_source_;
  std::unique_ptr<char[]> buffer_;
  std::size_t capacity_ = 0;
  char* at_ = nullptr;
  char* end_ = nullptr;
  std::uint64_t messages_ = 0;
  std::size_t batches_ = 0;
  // The open batch: its key as add() got it, and the gap left for its length.
  BatchKey batch_;
  char* length_ = nullptr;
  std::size_t length_width_ = 0;
};

}  // namespace fairlane::detail
