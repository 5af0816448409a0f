#pragma once

#include <cstdint>

#include "server/core/base/types.hpp"
#include "server/core/dispatch/consumer.hpp"
#include "server/model/queue_config.hpp"

namespace fairlane::core {

// Finds the message that crashes or hangs its consumers, so that no other is charged for it.
//
// A broken stream or a timeout hits all that a consumer holds, and does not say which message caused it. So
// it costs an attempt only where that is plain, and otherwise raises each message's suspicion. A message that
// has been hit twice is a suspect: it goes to a consumer that holds nothing else, where the next failure is
// its own. Being hit once has no effect, so a worker that is merely killed slows nothing down.
class Isolation {
 public:
  static constexpr std::uint8_t max_suspicion = 2;

  explicit Isolation(const QueueConfig& config) : config_(config) {}

  // Whether the lost consumer or the timeout is known to be the fault of the range's first message.
  static bool caused_loss(const InFlightRange& range);
  bool caused_timeout(const InFlightRange& range, const Lane& lane) const;

  static void raise_suspicion(Slice& slice) {
    if (slice.suspicion < max_suspicion) ++slice.suspicion;
  }

  bool is_suspect(const Slice& slice) const {
    return slice.suspicion != 0 && (slice.suspicion == max_suspicion || is_last_attempt(slice));
  }
  // Whether the lane's first waiting message is in memory and is a suspect.
  bool has_suspect(const Lane& lane) const {
    return !lane.waiting.empty() && is_suspect(lane.waiting.front());
  }

  // Whether the suspect would be alone on the consumer, and may go out now.
  bool admits(const Consumer& consumer, const Slice& suspect) const;
  // Call begin() when a suspect is delivered, and end() when it has come back or finished.
  void begin(Consumer& consumer, const Slice& suspect);
  void end(Consumer& consumer);

 private:
  bool is_last_attempt(const Slice& slice) const {
    return slice.failures != 0 && slice.failures + 1 == config_.max_attempts;
  }

  const QueueConfig& config_;
  std::uint32_t suspects_in_flight_ = 0;
  bool last_attempt_in_flight_ = false;
};

}  // namespace fairlane::core
