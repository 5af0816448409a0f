#include "server/core/dispatch/suspect_lanes.hpp"

#include <algorithm>

namespace fairlane::core {

std::uint64_t SuspectLanes::credit_for(const Consumer& consumer, const Lane& lane) const {
  if (!isolation_.has_suspect(lane)) return consumers_.credit(consumer);
  return admits(consumer, lane) ? std::min<std::uint64_t>(consumers_.credit(consumer), 1) : 0;
}

bool SuspectLanes::admits(const Consumer& consumer, const Lane& lane) const {
  return !consumers_.may_have_hung(consumer) && isolation_.admits(consumer, lane.waiting.front());
}

bool SuspectLanes::admits_first(const Consumer& consumer) const {
  return !parked_.empty() && isolation_.has_suspect(parked_.front()) && admits(consumer, parked_.front());
}

void SuspectLanes::park(Lane& lane) {
  scheduler_.park(lane, parked_);
  if (consumers_.reserved() == nullptr) consumers_.reserve(consumers_.best());
}

bool SuspectLanes::serve_first(Time now) {
  if (consumers_.reserved() == nullptr) return false;
  if (parked_.empty()) {
    consumers_.reserve(nullptr);
    return true;
  }
  Lane& lane = parked_.front();
  if (!isolation_.has_suspect(lane) || holds_.deliverable(lane, now) == 0) {
    scheduler_.unpark(lane);
    return true;
  }

  Consumer* taker = consumers_.reserved();
  if (!admits(*taker, lane) || consumers_.window_left(*taker) == 0) taker = consumers_.best();
  if (taker == nullptr || !admits(*taker, lane)) return false;
  scheduler_.unpark(lane);
  Consumer* const reserved = consumers_.lift_reservation();
  scheduler_.take_turn(lane, *taker, now);
  consumers_.reserve(reserved);
  return true;
}

void SuspectLanes::review_reservation() {
  const Consumer* reserved = consumers_.reserved();
  if (reserved == nullptr) return;
  const Consumer* best = consumers_.best();
  const bool has_better = consumers_.may_have_hung(*reserved) && best != nullptr && !best->silence;
  if (!reserved->receiving() || has_better) cancel_reservation();
}

void SuspectLanes::consumer_leaving(const Consumer& consumer) {
  // The only consumer that remains must not be left serving nothing but suspects.
  if (consumers_.reserved() == &consumer || consumers_.size() == 2) cancel_reservation();
}

void SuspectLanes::cancel_reservation() {
  while (!parked_.empty()) scheduler_.unpark(parked_.back());
  consumers_.reserve(nullptr);
}

}  // namespace fairlane::core
