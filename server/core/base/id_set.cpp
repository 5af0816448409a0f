#include "server/core/base/id_set.hpp"

#include <algorithm>
#include <bit>

#include "common/fields.hpp"

namespace fairlane::core {

template <class Change>
void IdSet::update(MessageId first, std::uint64_t count, Change change) {
  const std::uint64_t end = first.value + count;
  for (std::uint64_t id = first.value; id < end;) {
    const auto chunk = chunks_.try_emplace(id / ids_per_chunk).first;
    do {
      const std::uint64_t bits = std::min(64 - id % 64, end - id);
      change(chunk->second[id % ids_per_chunk / 64], UINT64_MAX >> (64 - bits) << id % 64);
      id += bits;
    } while (id < end && id % ids_per_chunk != 0);
    if (chunk->second == Chunk{}) chunks_.erase(chunk);
  }
}

void IdSet::insert(MessageId first, std::uint64_t count) {
  update(first, count, [](std::uint64_t& word, std::uint64_t mask) { word |= mask; });
}

void IdSet::erase(MessageId first, std::uint64_t count) {
  update(first, count, [](std::uint64_t& word, std::uint64_t mask) { word &= ~mask; });
}

std::vector<Span> IdSet::spans(MessageId first, MessageId end) const {
  std::vector<Span> found;
  const auto add = [&](MessageId from, MessageId to) {
    from = std::max(from, first);
    to = std::min(to, end);
    if (from >= to) return;
    if (found.empty() || found.back().end() != from) found.push_back({from});
    found.back().count += to - from;
  };
  for (auto chunk = chunks_.lower_bound(first.value / ids_per_chunk);
       chunk != chunks_.end() && chunk->first * ids_per_chunk < end.value; ++chunk) {
    MessageId base{chunk->first * ids_per_chunk};
    for (std::uint64_t word : chunk->second) {
      while (word != 0) {
        const int start = std::countr_zero(word);
        const int stop = start + std::countr_one(word >> start);
        add(base + start, base + stop);
        word = stop == 64 ? 0 : word >> stop << stop;
      }
      base = base + 64;
    }
  }
  return found;
}

bool IdSet::has_any(MessageId first, MessageId end) const {
  // Chunks are not empty, so this looks at no more than the first two.
  auto chunk = chunks_.lower_bound(first.value / ids_per_chunk);
  if (chunk == chunks_.end()) return false;
  if (std::next(chunk) != chunks_.end()) ++chunk;
  return !spans(first, std::min(end, MessageId{(chunk->first + 1) * ids_per_chunk})).empty();
}

std::vector<Span> IdSet::outside(const std::vector<Span>& spans) const {
  std::vector<Span> parts;
  for (const Span& span : spans) {
    MessageId next = span.first;
    for (const Span& inside : this->spans(span.first, span.end())) {
      if (inside.first > next) parts.push_back({next, inside.first - next});
      next = inside.end();
    }
    if (span.end() > next) parts.push_back({next, span.end() - next});
  }
  return parts;
}

// Runs of equal words, each as the empty words before it, its length, and the word inverted: a full one is 0.
std::string IdSet::encode() const {
  std::string packed;
  std::uint64_t previous_end = 0;
  std::uint64_t start = 0;
  std::uint64_t length = 0;
  std::uint64_t value = 0;
  const auto finish_run = [&] {
    if (length == 0) return;
    for (const std::uint64_t number : {start - previous_end, length, ~value}) wire::pack(packed, number);
    previous_end = start + length;
  };
  for (const auto& [number, chunk] : chunks_) {
    for (std::uint64_t i = 0; i < words_per_chunk; ++i) {
      if (chunk[i] == 0) continue;
      if (chunk[i] != value || number * words_per_chunk + i != start + length) {
        finish_run();
        start = number * words_per_chunk + i;
        length = 0;
        value = chunk[i];
      }
      ++length;
    }
  }
  finish_run();
  return packed;
}

IdSet IdSet::decode(std::string_view packed) {
  IdSet set;
  std::uint64_t word = 0;
  wire::for_each_tuple<3>(packed, [&](const auto& run) {
    word += run[0];
    for (const std::uint64_t end = word + run[1]; word < end; ++word) {
      set.chunks_.try_emplace(set.chunks_.end(), word / words_per_chunk)->second[word % words_per_chunk] =
          ~run[2];
    }
  });
  return set;
}

}  // namespace fairlane::core
