#pragma once

#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

#include <boost/smart_ptr/intrusive_ptr.hpp>

#include "server/model/types.hpp"

namespace fairlane::core {
struct Source;
}

namespace fairlane::model {

class Run;
using RunRef = boost::intrusive_ptr<Run>;

// A message's size, from the length of its entry in a batch: the entry less its own framing and that of
// the payload field. So it is the payload's length, plus the encoded headers.
constexpr std::uint32_t message_size(std::uint32_t entry_length) {
  const auto unframed = [](std::uint32_t length) {
    const std::uint32_t framing = 2U + (length > 129) + (length > 16'386) + (length > 2'097'155);
    return length > framing ? length - framing : 0;
  };
  return unframed(unframed(entry_length));
}

inline constexpr std::uint32_t cost_unit_bytes = 4096;

// What a message takes of its client's share: one unit for each started 4 KiB.
constexpr std::uint32_t message_cost(std::uint32_t size) {
  return size == 0 ? 1 : (size - 1) / cost_unit_bytes + 1;
}

// Consecutive messages of one source in one allocation, encoded as the `messages` entries of a Batch or a
// Delivery. Any thread may hold a reference and read the messages, which never change.
class Run {
 public:
  static constexpr std::size_t max_count = UINT16_MAX;

  static constexpr std::size_t allocation_size(std::size_t count, std::size_t encoded_bytes) {
    return sizeof(Run) + count * sizeof(std::uint32_t) + encoded_bytes;
  }

  // Takes over `memory`: allocation_size() bytes that std::free releases. `ends` holds the offset at which
  // each entry of `encoded` ends, and has from 1 to max_count entries.
  static RunRef create(void* memory, std::span<const std::uint32_t> ends, std::string_view encoded);
  // The same, with the entries written by fill(out).
  template <std::invocable<char*> Fill>
  static RunRef create(void* memory, std::span<const std::uint32_t> ends, Fill fill) {
    RunRef run = create_unfilled(memory, ends);
    fill(const_cast<char*>(run->bytes()));
    return run;
  }

  std::uint32_t count() const { return count_; }
  std::size_t allocation_size() const { return allocation_size(count_, offset(count_)); }

  // These take the messages [begin, end).
  std::string_view encoded(std::uint32_t begin, std::uint32_t end) const {
    return {bytes() + offset(begin), offset(end) - offset(begin)};
  }
  std::uint64_t size(std::uint32_t begin, std::uint32_t end) const;

  std::uint64_t cost(std::uint32_t begin, std::uint32_t end) const;

  struct Prefix {
    std::uint32_t count = 0;
    std::uint64_t cost = 0;
  };
  // The first messages that fit both limits; never fewer than one.
  Prefix prefix(std::uint32_t begin, std::uint32_t end, std::uint64_t max_cost,
                std::uint32_t max_bytes) const;

  // Set when the run is stored, and the shard's alone.
  MessageId first_id;
  // When it was stored, or when its delay ends.
  Time ready_at;
  WallTime publish_time;
  core::Source* source = nullptr;
  // The messages that keep it in memory, summed over the groups: those neither finished nor evicted.
  std::uint32_t kept = 0;
  // The lanes that it has been put in.
  std::uint16_t lanes = 0;

  friend void intrusive_ptr_add_ref(const Run* run) {
    run->references_.fetch_add(1, std::memory_order_relaxed);
  }
  friend void intrusive_ptr_release(const Run* run) {
    if (run->references_.fetch_sub(1, std::memory_order_acq_rel) == 1) run->destroy();
  }

 private:
  explicit Run(std::uint16_t count) : count_(count) {}
  static RunRef create_unfilled(void* memory, std::span<const std::uint32_t> ends);
  void destroy() const;

  const std::uint32_t* ends() const { return reinterpret_cast<const std::uint32_t*>(this + 1); }
  const char* bytes() const { return reinterpret_cast<const char*>(ends() + count_); }
  std::uint32_t offset(std::uint32_t index) const { return index == 0 ? 0 : ends()[index - 1]; }
  std::uint32_t size_at(std::uint32_t index) const { return message_size(ends()[index] - offset(index)); }

  std::uint16_t count_;
  mutable std::atomic<std::uint32_t> references_{1};
  // Where all sizes are equal or small, as they mostly are, sums need no loop.
  std::uint32_t largest_size_ : 31 = 0;
  std::uint32_t equal_sizes_ : 1 = 0;
};

static_assert(sizeof(Run) == 48, "the header counts for each message that is published singly");

// Some consecutive messages of a run that share a history.
struct Slice {
  Run* run = nullptr;
  std::uint32_t begin = 0;
  std::uint32_t end = 0;
  std::uint32_t failures = 0;
  bool delivered_before = false;
  // It comes from before a restart, which forgets what was handed out.
  bool restored = false;
  // A consumer has given it back unseen.
  bool released = false;
  // How often a consumer was lost or hung with it; see Isolation.
  std::uint8_t suspicion = 0;

  std::uint32_t count() const { return end - begin; }
  MessageId first_id() const { return run->first_id + begin; }

  Slice take_front(std::uint32_t messages) {
    Slice front = *this;
    front.end = begin += messages;
    return front;
  }
};

}  // namespace fairlane::model
