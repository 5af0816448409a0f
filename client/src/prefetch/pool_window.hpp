#pragma once

#include <fairlane/consumer.hpp>

#include <cstdint>
#include <optional>

#include "client/src/dispatch/pool.hpp"
#include "client/src/prefetch/window.hpp"

namespace fairlane::detail {

// Sizes a pool's window, and its depth: how many messages of one source may be in flight.
//
// At a depth of one, every message held can have a thread, but a source waits a round trip between messages.
// So quick handlers get more. The depth is fixed for a stream, and a stream can be replaced without harm only
// while no job runs. The pool therefore pauses for a change, and gives that up if a job keeps it waiting.
class PoolWindow {
 public:
  explicit PoolWindow(const ConsumerOptions& options);

  // Fixes the depth for a new stream and returns it. Zero is no limit, for a queue that keeps no order.
  std::uint32_t begin_stream();
  void set_ordered(bool ordered) { ordered_ = ordered; }
  // Whether the stream's depth is of the wrong kind for the queue.
  bool mismatched() const { return ordered_ != (depth_ != 0); }

  void received(std::uint64_t messages, std::size_t bytes) { each_.received(messages, bytes); }
  void released() { each_.released(); }
  void update(const Pool::Report& report, Duration round_trip, Time now);

  std::uint32_t size() const { return size_; }
  // Set while the pool should start no job, so that the stream can be replaced.
  std::optional<Time> pause_until() const { return pause_until_; }

 private:
  std::uint32_t wanted_depth() const;

  const std::uint32_t threads_;
  const std::uint32_t max_messages_;
  // The window of a single thread.
  Window each_;
  std::uint32_t size_ = 1;
  bool ordered_ = true;
  std::uint32_t depth_ = 1;

  // How many samples in a row have suggested a change of depth.
  std::uint64_t too_shallow_samples_ = 0;
  std::uint64_t too_deep_samples_ = 0;
  Duration too_deep_time_{};

  std::optional<Time> pause_until_;
  Time next_pause_;
  Time next_deepening_;
};

}  // namespace fairlane::detail
