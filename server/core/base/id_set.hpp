#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "server/core/base/span_list.hpp"

namespace fairlane::core {

// A set of message ids: a bitmap without its empty stretches. However acks are scattered, a backlog takes
// little more than a bit for each message.
class IdSet {
 public:
  void insert(MessageId first, std::uint64_t count);
  void erase(MessageId first, std::uint64_t count);

  // The ids in the set from `first` up to `end`, ascending.
  std::vector<Span> spans(MessageId first = {0}, MessageId end = {UINT64_MAX}) const;

  bool has_any(MessageId first, MessageId end) const;
  // The parts of `spans` that are not in the set.
  std::vector<Span> outside(const std::vector<Span>& spans) const;

  std::string encode() const;
  static IdSet decode(std::string_view packed);

 private:
  static constexpr std::uint64_t words_per_chunk = 16;
  static constexpr std::uint64_t ids_per_chunk = 64 * words_per_chunk;
  using Chunk = std::array<std::uint64_t, words_per_chunk>;

  // Calls change(word, mask) for the words that the ids touch.
  template <class Change>
  void update(MessageId first, std::uint64_t count, Change change);

  // No chunk is empty.
  std::map<std::uint64_t, Chunk> chunks_;
};

}  // namespace fairlane::core
