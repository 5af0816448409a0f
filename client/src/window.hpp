#pragma once

#include <cstddef>
#include <cstdint>

#include "client/src/time.hpp"

namespace fairlane::detail {

// Sizes a consumer's max_in_flight. Whatever is prefetched has escaped the broker's scheduler, so the window
// is only as deep as it takes to keep the handler busy.
class Window {
 public:
  Window(std::uint32_t max_messages, std::size_t max_bytes);

  std::uint32_t size() const { return size_; }

  void received(std::uint64_t messages, std::size_t bytes);

  // The handler took `elapsed` for `handled` messages, at least one, and `waiting` more are buffered.
  void worked(std::uint64_t handled, Duration elapsed, std::uint64_t waiting, Duration round_trip);

  // The handler has slowed so much that what is buffered should go back to the broker.
  bool overfull() const;
  void emptied();

 private:
  const double max_messages_;
  const double max_bytes_;
  std::uint32_t size_ = 1;
  // Seconds for each message in the previous sample; negative before the first.
  double previous_cost_ = -1;
  // Decaying sums, whose ratio is the size of recent messages.
  double recent_messages_ = 0;
  double recent_bytes_ = 0;
  int overfull_samples_ = 0;
  Duration overfull_time_{};
};

}  // namespace fairlane::detail
