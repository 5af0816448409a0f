#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include "client/src/base/time.hpp"

namespace fairlane::detail {

// Sizes a consumer's max_in_flight. The broker can no longer schedule a message that is prefetched, so the
// window is only as large as it takes to keep the handler busy.
class Window {
 public:
  Window(std::uint32_t max_messages, std::size_t max_bytes);

  std::uint32_t size() const { return size_; }

  // What the size would be if the window were in full use.
  std::uint32_t wanted() const { return wanted_; }

  void received(std::uint64_t messages, std::size_t bytes);

  // The handler took `elapsed` for `handled` messages, at least one, and `waiting` more are buffered.
  // `client` is a hash of the name of the first one's client.
  void worked(std::uint64_t handled, Duration elapsed, std::uint64_t waiting, Duration round_trip,
              std::size_t client = 0);

  // The buffered messages were released to the broker. The window then shrinks so that fewer messages are
  // fetched and released than are handled, however often jobs are slow.
  void released();

 private:
  // Whether the handler has lately served a client with slow messages, and another.
  bool mixes_speeds(std::size_t client, double cost, Duration elapsed);

  const double max_messages_;
  const double max_bytes_;
  std::uint32_t size_ = 1;
  std::uint32_t wanted_ = 1;
  // The client of the last slow sample, until it has a quick one.
  std::optional<std::size_t> slow_candidate_;
  // A client with slow messages, and for how much quick work it is remembered.
  std::optional<std::size_t> slow_client_;
  Duration slow_client_memory_{};
  std::size_t previous_client_ = 0;
  // Seconds for each message in the previous sample; negative before the first.
  double previous_cost_ = -1;
  // Decaying sums, whose ratio is the size of recent messages.
  double recent_messages_ = 0;
  double recent_bytes_ = 0;
  // The messages handled since the last release, and between the two last.
  std::uint64_t handled_ = 0;
  std::uint64_t handled_before_ = UINT64_MAX;
};

}  // namespace fairlane::detail
