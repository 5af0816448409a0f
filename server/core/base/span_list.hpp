#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <string>

#include "server/core/base/types.hpp"

namespace fairlane::core {

// Consecutive messages that share a history, known by their ids alone.
struct Span {
  MessageId first;
  std::uint64_t count = 0;
  std::uint32_t failures = 0;
  bool delivered_before = false;
  // As in a Slice, from 0 to 3.
  std::uint8_t suspicion = 0;

  MessageId end() const { return first + count; }
  bool operator==(const Span&) const = default;
};

// Spans in order, packed into a few bytes each: this is all the memory that a backlog on disk takes.
class SpanList {
 public:
  bool empty() const { return chunks_.empty() && last_.count == 0; }

  std::uint64_t messages() const;
  std::uint64_t memory_bytes() const;

  void push_back(const Span& span);
  // Moves all of `earlier` to the front.
  void prepend(SpanList earlier);

  Span front() const;
  // Removes the first `count` messages of front().
  void pop_front(std::uint64_t count);
  // Stops when `visit` returns false.
  void for_each(const std::function<bool(const Span&)>& visit) const;

 private:
  // A span is packed as the change in the gap before it, which is small while sources publish at a steady
  // pace.
  struct Context {
    MessageId end;
    std::uint64_t gap = 0;
  };
  struct Cursor {
    Context context;
    std::uint32_t offset = 0;
    // Of the span at `offset`.
    std::uint64_t taken = 0;
  };
  struct Chunk {
    std::string bytes;
    Cursor front;
    Context back;
    std::uint64_t messages = 0;
  };

  static Span read(const Chunk& chunk, Cursor& cursor);

  void pack_last();

  std::list<Chunk> chunks_;
  // Not packed yet, so that it can grow.
  Span last_;
};

}  // namespace fairlane::core
