// Tsigas and Zhang's ring: one compare-and-swap on the entry, and head and tail moved only by every second
// operation. Linearizable and lock-free.
//
// The original tells laps apart by one bit, which a preempted thread outlasts. Here an entry has 17, so a
// thread would have to stall between its last two steps for an exact multiple of 2^17 laps.
#pragma once

#include <atomic>
#include <bit>
#include <cstdint>
#include <vector>

#include "tests/bench/queues/loops.hpp"

namespace fairlane::queues::bench {

class TsigasZhang {
 public:
  static constexpr bool bounded = true;
  using Port = PlainPort<TsigasZhang>;

  explicit TsigasZhang(const Plan& plan)
      : mask_(std::bit_ceil(plan.capacity) - 1), shift_(std::popcount(mask_)), ring_(mask_ + 1) {}

  bool push(Value value) {
    for (Word position = tail_.load();; ++position) {
      Word entry = read(tail_, position);
      if (static_cast<std::int64_t>(entry - lap(position)) < 0) return false;
      if (entry == lap(position) && ring_[position & mask_].compare_exchange_strong(entry, entry | value)) {
        pass(tail_, position);
        return true;
      }
    }
  }

  bool pop(Value& value) {
    for (Word position = head_.load();; ++position) {
      Word entry = read(head_, position);
      value = entry - lap(position);
      if (value == 0) return false;
      if (value < one_lap &&
          ring_[position & mask_].compare_exchange_strong(entry, lap(position) + one_lap)) {
        pass(head_, position);
        return true;
      }
    }
  }

 private:
  // An entry is [lap | element], and the element is zero while it waits for that lap's push.
  using Word = std::uint64_t;
  static constexpr Word one_lap = Word{1} << 47;

  Word lap(Word position) const { return (position >> shift_) * one_lap; }

  // Catches up with `end` first if that has passed `position`, so the entry is never many laps ahead.
  Word read(const std::atomic<Word>& end, Word& position) const {
    for (;;) {
      const Word entry = ring_[position & mask_].load();
      const Word now = end.load();
      if (now <= position) return entry;
      position = now;
    }
  }

  static void pass(std::atomic<Word>& end, Word position) {
    if (position % 2 == 0) return;
    Word now = end.load();
    while (now <= position && !end.compare_exchange_weak(now, position + 1)) {
    }
  }

  const Word mask_;
  const int shift_;
  std::vector<std::atomic<Word>> ring_;
  alignas(line_pair) std::atomic<Word> head_{0};
  alignas(line_pair) std::atomic<Word> tail_{0};
};

}  // namespace fairlane::queues::bench
