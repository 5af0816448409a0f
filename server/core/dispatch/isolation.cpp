#include "server/core/dispatch/isolation.hpp"

namespace fairlane::core {
namespace {

// Whether the consumer holds nothing of another partition.
bool holds_only_ours(const Consumer& consumer) {
  return !consumer.spans_partitions() || consumer.max_in_flight == 1;
}

// A consumer that has hung has probably not looked at anything since.
bool hung_on_another(const InFlightRange& handout) {
  return handout.consumer->silent && handout.consumer->hung_on != handout.slice.first_id();
}

}  // namespace

bool Isolation::caused_loss(const InFlightRange& handout) {
  const Consumer& consumer = *handout.consumer;
  return consumer.in_flight == 1 && holds_only_ours(consumer) && !hung_on_another(handout);
}

bool Isolation::caused_timeout(const InFlightRange& handout, const Lane& lane) const {
  const Consumer& consumer = *handout.consumer;
  const bool leased = lane.holder != nullptr;
  if (leased && &lane.in_flight_ranges.front() != &handout) return false;
  // The consumer has got past it, so it did not time out in a buffer.
  if (handout.first_tag < consumer.last_settled) return true;
  if (caused_loss(handout)) return true;
  // All else stands behind it in its source. It may have been started only just now, though, which is not
  // enough for its last attempt.
  return leased && consumer.leases == 1 && holds_only_ours(consumer) && !hung_on_another(handout) &&
         handout.slice.failures + 1 != config_.max_attempts;
}

// Consumers that share a process die together, so a last attempt does not run beside any other suspect.
bool Isolation::admits(const Consumer& consumer, const Slice& suspect) const {
  return consumer.in_flight == 0 && holds_only_ours(consumer) && !last_attempt_in_flight_ &&
         (suspects_in_flight_ == 0 || !is_last_attempt(suspect));
}

void Isolation::begin(Consumer& consumer, const Slice& suspect) {
  consumer.holds_suspect = true;
  ++suspects_in_flight_;
  last_attempt_in_flight_ = is_last_attempt(suspect);
}

void Isolation::end(Consumer& consumer) {
  consumer.holds_suspect = false;
  --suspects_in_flight_;
  last_attempt_in_flight_ = false;
}

}  // namespace fairlane::core
