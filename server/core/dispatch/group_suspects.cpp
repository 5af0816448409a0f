// How a group finds an empty consumer for each suspect message; see Isolation.
//
// A suspect takes its turn like any message. If no consumer is empty then, its lane is parked, and one
// consumer is reserved: it gets nothing else until it has run dry and served the parked lanes. The others go
// on as usual, and help when they are idle.
#include "server/core/dispatch/group.hpp"

namespace fairlane::core {

std::uint64_t Group::credit_for(const Consumer& consumer, const Lane& lane) const {
  if (!isolation_.has_suspect(lane)) return credit(consumer);
  return admits_suspect(consumer, lane) ? std::min<std::uint64_t>(credit(consumer), 1) : 0;
}

bool Group::admits_suspect(const Consumer& consumer, const Lane& lane) const {
  return !is_sidelined(consumer) && isolation_.admits(consumer, lane.waiting.front());
}

bool Group::admits_parked_suspect(const Consumer& consumer) const {
  return !suspects_.empty() && isolation_.has_suspect(suspects_.front()) &&
         admits_suspect(consumer, suspects_.front());
}

void Group::park_suspect(Lane& lane) {
  park(lane, suspects_);
  if (reserved_ == nullptr) reserve(&*with_credit_.begin());
}

void Group::reserve(Consumer* consumer) {
  if (Consumer* previous = std::exchange(reserved_, consumer)) rerank(*previous);
  if (consumer != nullptr) rerank(*consumer);
}

void Group::review_reservation() {
  if (reserved_ == nullptr) return;
  const bool has_better = is_sidelined(*reserved_) && !with_credit_.empty() && !with_credit_.begin()->silent;
  if (reserved_->stopped || reserved_->paused || reserved_->sink_full || has_better) cancel_reservation();
}

void Group::cancel_reservation() {
  while (!suspects_.empty()) unpark(suspects_.back());
  reserve(nullptr);
}

bool Group::serve_parked_suspect(Time now) {
  if (reserved_ == nullptr) return false;
  if (suspects_.empty()) {
    reserve(nullptr);
    return true;
  }
  Lane& lane = suspects_.front();
  if (!isolation_.has_suspect(lane) || may_go(lane, now) == 0) {
    unpark(lane);
    return true;
  }

  Consumer* const reserved = reserved_;
  const bool reserved_is_ready = admits_suspect(*reserved, lane) && window_left(*reserved) > 0;
  Consumer* const helper = with_credit_.empty() ? nullptr : &*with_credit_.begin();
  if (!reserved_is_ready && (helper == nullptr || !admits_suspect(*helper, lane))) return false;
  unpark(lane);
  reserved_ = nullptr;
  take_turn(lane, reserved_is_ready ? *reserved : *helper, now);
  reserve(reserved);
  return true;
}

}  // namespace fairlane::core
