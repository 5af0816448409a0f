// The elements that a benchmark sends, and the check that each came out once and in its producer's order.
#pragma once

#include <cstddef>
#include <cstdint>

namespace fairlane::queues::bench {

// [serial | producer], never zero and below 2^47, because some peers and baselines store only what looks like
// a pointer.
using Value = std::uint64_t;

inline constexpr std::size_t most_threads = std::size_t{1} << 14;
inline constexpr std::uint64_t most_serials = (std::uint64_t{1} << 33) - 2;

constexpr Value make_value(std::size_t producer, std::uint64_t serial) {
  return (serial + 1) * most_threads + producer;
}
constexpr std::size_t producer_of(Value value) { return value % most_threads; }
constexpr std::uint64_t serial_of(Value value) { return value / most_threads - 1; }

// Releases a consumer that waits inside the queue.
inline constexpr Value farewell = 1;

// Not linear, so that a lost element and a repeated one do not cancel out in a sum.
constexpr std::uint64_t scramble(std::uint64_t word) {
  word *= 0x9e3779b97f4a7c15;
  return word ^ (word >> 29);
}

// A multiset of elements, in two registers.
struct Tally {
  void add(Value value) {
    ++count;
    digest += scramble(value);
  }

  void merge(const Tally& other) {
    count += other.count;
    digest += other.digest;
  }

  bool operator==(const Tally&) const = default;

  std::uint64_t count = 0;
  std::uint64_t digest = 0;
};

// What one consumer has popped.
struct Receipts {
  void add(Value value) {
    tally.add(value);
    Value& previous = latest[producer_of(value)];
    reordered += value <= previous ? 1 : 0;
    previous = value;
  }

  Value* latest;  // `most_threads` entries, so that even a corrupt element has one
  Tally tally;
  std::uint64_t reordered = 0;
};

}  // namespace fairlane::queues::bench
