#include "server/core/base/span_list.hpp"

#include <array>
#include <utility>

#include "common/check.hpp"
#include "common/wire.hpp"

namespace fairlane::core {
namespace {

// A string doubles from 15 bytes to this, so a full chunk wastes nothing.
constexpr std::size_t chunk_bytes = 1920;

std::uint64_t zigzag(std::uint64_t difference) { return difference << 1 ^ (0 - (difference >> 63)); }
std::uint64_t unzigzag(std::uint64_t packed) { return packed >> 1 ^ (0 - (packed & 1)); }

std::uint64_t history_of(const Span& span) {
  return std::uint64_t{span.failures} << 3 | std::uint64_t{span.suspicion} << 1 |
         (span.delivered_before ? 1 : 0);
}

}  // namespace

void SpanList::push_back(const Span& span) {
  if (last_.count != 0 && last_.end() == span.first && history_of(last_) == history_of(span)) {
    last_.count += span.count;
    return;
  }
  pack_last();
  last_ = span;
}

void SpanList::pack_last() {
  const Span span = std::exchange(last_, {});
  if (span.count == 0) return;
  std::array<char, 3 * wire::max_varint_size> packed{};
  if (chunks_.empty() || chunks_.back().bytes.size() + packed.size() > chunk_bytes) chunks_.emplace_back();
  Chunk& chunk = chunks_.back();
  const std::uint64_t gap = span.first - chunk.back.end;
  const std::uint64_t history = history_of(span);
  const bool plain = span.count == 1 && history == 0;
  char* end = wire::put_varint(packed.data(), zigzag(gap - chunk.back.gap) << 1 | (plain ? 0 : 1));
  if (!plain) end = wire::put_varint(wire::put_varint(end, span.count), history);

  chunk.bytes.append(packed.data(), end);
  chunk.back = {span.end(), gap};
  chunk.messages += span.count;
}

Span SpanList::read(const Chunk& chunk, Cursor& cursor) {
  wire::Reader reader(std::string_view(chunk.bytes).substr(cursor.offset));
  std::uint64_t head = 0;
  std::uint64_t count = 1;
  std::uint64_t history = 0;
  FAIRLANE_CHECK(reader.next_varint(head));
  if ((head & 1) != 0) FAIRLANE_CHECK(reader.next_varint(count) && reader.next_varint(history));

  const std::uint64_t gap = cursor.context.gap + unzigzag(head >> 1);
  const Span span{cursor.context.end + gap + cursor.taken, count - cursor.taken,
                  static_cast<std::uint32_t>(history >> 3), (history & 1) != 0,
                  static_cast<std::uint8_t>(history >> 1 & 3)};
  cursor = {{span.end(), gap}, static_cast<std::uint32_t>(reader.position() - chunk.bytes.data())};
  return span;
}

void SpanList::prepend(SpanList earlier) {
  if (empty()) {
    *this = std::move(earlier);
    return;
  }
  earlier.pack_last();

  chunks_.splice(chunks_.begin(), earlier.chunks_);
}

Span SpanList::front() const {
  if (chunks_.empty()) return last_;
  Cursor cursor = chunks_.front().front;
  return read(chunks_.front(), cursor);
}

void SpanList::pop_front(std::uint64_t count) {
  if (chunks_.empty()) {
    last_.first = last_.first + count;
    last_.count -= count;
    return;
  }
  Chunk& chunk = chunks_.front();
  chunk.messages -= count;
  Cursor next = chunk.front;
  if (count < read(chunk, next).count) {
    chunk.front.taken += count;
  } else if (next.offset < chunk.bytes.size()) {
    chunk.front = next;
  } else {
    chunks_.pop_front();
  }
}

void SpanList::for_each(const std::function<bool(const Span&)>& visit) const {
  for (const Chunk& chunk : chunks_) {
    for (Cursor cursor = chunk.front; cursor.offset < chunk.bytes.size();) {
      if (!visit(read(chunk, cursor))) return;
    }
  }
  if (last_.count != 0) visit(last_);
}

std::uint64_t SpanList::messages() const {
  std::uint64_t total = last_.count;
  for (const Chunk& chunk : chunks_) total += chunk.messages;
  return total;
}

// The chunks in between count as full, which all but a few are.
std::uint64_t SpanList::memory_bytes() const {
  if (chunks_.empty()) return 0;
  const std::uint64_t earlier =
      chunks_.size() == 1 ? 0 : chunks_.front().bytes.capacity() + (chunks_.size() - 2) * chunk_bytes;
  return chunks_.size() * (sizeof(Chunk) + 2 * sizeof(void*)) + earlier + chunks_.back().bytes.capacity();
}

}  // namespace fairlane::core
