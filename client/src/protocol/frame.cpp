#include "client/src/protocol/frame.hpp"

#include <algorithm>
#include <vector>

namespace fairlane::detail {
namespace {

// The broker spends time on each batch of a request, and serves nobody else meanwhile. More batches would
// also overflow its caches.
constexpr std::size_t max_batches = 2048;
// The most that the field of a batch's delay takes.
constexpr std::size_t max_delay_size = wire::bytes_field_size(2 * (1 + wire::max_varint_size));

std::size_t delay_size(const BatchKey& batch) { return batch.delay.count() == 0 ? 0 : max_delay_size; }

}  // namespace

void FrameBuilder::start(std::size_t capacity, const BatchKey& first_batch, std::size_t first_size) {
  const std::size_t needed = wire::bytes_field_size(queue_.size()) + 1 + wire::max_varint_size +
                             wire::bytes_field_size(name_of(first_batch.source).size()) +
                             delay_size(first_batch) + wire::bytes_field_size(first_size);
  capacity = std::max(capacity, needed);
  if (!buffer_ || capacity != capacity_) buffer_ = std::make_unique_for_overwrite<char[]>(capacity);
  capacity_ = capacity;
  batches_ = 0;
  at_ = wire::put_bytes_field(buffer_.get(), fields::PublishRequest::queue, queue_);
  end_ = buffer_.get() + capacity;
  length_width_ = wire::varint_size(capacity);
}

bool FrameBuilder::start_batch(const BatchKey& batch, std::size_t needed) {
  const std::string_view name = name_of(batch.source);
  if (1 + length_width_ + wire::bytes_field_size(name.size()) + delay_size(batch) + needed > room() ||
      batches_ == max_batches)
    return false;
  ++batches_;
  if (messages_ > 0) finish_batch();
  length_ = wire::put_varint(at_, fields::bytes(fields::PublishRequest::batches));
  at_ = wire::put_bytes_field(length_ + length_width_, fields::Batch::source, name);
  batch_ = {{at_ - batch.source.size(), batch.source.size()}, batch.delay};
  if (batch.delay.count() != 0)
    at_ = std::ranges::copy(fields::duration_field(fields::Batch::delay, batch.delay), at_).out;
  return true;
}

// The length was unknown when its gap was left, so it is padded: a varint need not be the shortest.
void FrameBuilder::finish_batch() {
  auto length = static_cast<std::size_t>(at_ - length_) - length_width_;
  for (std::size_t i = 1; i < length_width_; ++i, length >>= 7) *length_++ = static_cast<char>(length | 0x80);
  *length_ = static_cast<char>(length);
}

Frame FrameBuilder::finish() {
  finish_batch();
  const std::string_view encoded(buffer_.get(), static_cast<std::size_t>(at_ - buffer_.get()));
  at_ = end_ = nullptr;
  // A small frame must not pin a large buffer until it is confirmed; the buffer serves the next one.
  Bytes bytes = encoded.size() < capacity_ / 8 ? Bytes::of(std::string(encoded))
                                               : Bytes{std::shared_ptr<char[]>(std::move(buffer_)), encoded};
  return {std::move(bytes), std::exchange(messages_, 0)};
}

std::pair<Frame, Frame> split(const Frame& frame) {
  struct Entry {
    BatchKey batch;
    std::string_view encoded;
  };
  std::string_view queue;
  std::vector<Entry> entries;
  wire::Reader request(frame.bytes.view);
  for (wire::Field outer; request.next(outer);) {
    if (outer.key == fields::bytes(fields::PublishRequest::queue)) {
      queue = outer.bytes;
      continue;
    }
    BatchKey key;
    wire::Reader batch(outer.bytes);
    for (wire::Field field; batch.next(field);) {
      if (field.key == fields::bytes(fields::Batch::source)) {
        key.source = field.bytes;
      } else if (field.key == fields::bytes(fields::Batch::delay)) {
        key.delay = std::chrono::floor<std::chrono::milliseconds>(fields::decode_seconds(field.bytes));
      } else {
        entries.push_back({key, field.bytes});
      }
    }
  }

  FrameBuilder builder{std::string(queue), ""};
  const auto build = [&](std::span<const Entry> part) {
    // The margin is for batch lengths that come out a byte wider than in the whole.
    builder.start(frame.size() + frame.size() / 4 + max_delay_size, part.front().batch,
                  part.front().encoded.size());
    for (const Entry& entry : part) {
      entry.encoded.copy(builder.add(entry.batch, entry.encoded.size()), entry.encoded.size());
    }
    return builder.finish();
  };
  const std::span<const Entry> all = entries;
  return {build(all.first(all.size() / 2)), build(all.subspan(all.size() / 2))};
}

}  // namespace fairlane::detail
