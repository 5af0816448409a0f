#include "server/core/dispatch/isolation.hpp"

namespace fairlane::core {
namespace {

// Whether the consumer holds nothing of another partition.
bool holds_only_ours(const Consumer& consumer) {
  return !consumer.spans_partitions() || consumer.max_in_flight == 1;
}

// A consumer that has hung has probably not looked at anything since.
bool hung_on_another(const InFlightRange& range) {
  return range.consumer->silence && range.consumer->silence->timed_out != range.slice.first_id();
}

}  // namespace

bool Isolation::caused_loss(const InFlightRange& range) {
  const Consumer& consumer = *range.consumer;
  return consumer.in_flight == 1 && holds_only_ours(consumer) && !hung_on_another(range);
}

bool Isolation::caused_timeout(const InFlightRange& range, const Lane& lane) const {
  const Consumer& consumer = *range.consumer;
  const bool leased = lane.holder != nullptr;
  if (leased && &lane.in_flight_ranges.front() != &range) return false;
  // The consumer has settled a later message, so this one did not time out unread in a buffer.
  if (range.first_tag < consumer.last_settled) return true;
  if (caused_loss(range)) return true;
  // Everything else that the consumer holds is behind this message in its source. The consumer may have only
  // just started it, though, so this evidence is not enough to use up its last attempt.
  return leased && consumer.leases == 1 && holds_only_ours(consumer) && !hung_on_another(range) &&
         range.slice.failures + 1 != config_.max_attempts;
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
