#include "server/core/dispatch/unleased_group.hpp"

#include <algorithm>

namespace fairlane::core {

Consumer* UnleasedGroup::taker_for(const Lane& lane) {
  const auto taker = std::find_if(with_credit_.begin(), with_credit_.end(),
                                  [&](const Consumer& candidate) { return room(candidate, lane) > 0; });
  return taker == with_credit_.end() ? nullptr : &*taker;
}

std::uint64_t UnleasedGroup::room(const Consumer& consumer, const Lane& lane) const {
  if (consumer.max_in_flight_per_source == 0) return credit_for(consumer, lane);
  const auto held = held_.find({&consumer, &lane});
  return std::min<std::uint64_t>(credit_for(consumer, lane), consumer.max_in_flight_per_source -
                                                                 (held == held_.end() ? 0 : held->second));
}

std::uint64_t UnleasedGroup::spread(const Consumer& consumer) const {
  if (has_one(with_credit_)) return UINT64_MAX;
  // A quantum would make deliveries needlessly short where windows are large.
  const std::uint32_t longest = std::max(consumer.max_in_flight / 16, 1U);
  return std::clamp<std::uint64_t>((backlog() - in_flight()) / consumer_count(), 1, longest);
}

Group::Turn UnleasedGroup::give(Consumer& consumer, Lane& lane, std::uint64_t max_cost, Time now) {
  const Turn turn =
      hand_out(consumer, lane, std::min(room(consumer, lane), may_go(lane, now)), max_cost, now);
  const Span given = span_of(turn.handout.slice);
  if (consumer.max_in_flight_per_source != 0) held_[{&consumer, &lane}] += turn.handout.slice.count();
  // Messages come back one by one here, and have to find those before them in memory.
  if (lane.shelf) lane.shelf->evictable_from = std::max(lane.shelf->evictable_from, given.end());
  return turn;
}

void UnleasedGroup::fail(InFlightRange& handout, const Failure& failure, Time now) {
  if (failure.kind == Failure::Kind::timeout) handout.consumer->sink->revoke(failure.tags);
  InFlightRange& failed = isolate(handout, failure.tags);
  finishing(failed, now);
  Slice slice = recall(failed, now);
  const Time retry_at = charge(slice, failure, now);
  if (exhausted(slice.failures)) return bury(slice);
  rest(slice, retry_at);
}

void UnleasedGroup::release(InFlightRange& handout, Time now) {
  finishing(handout, now);
  rest(recall_unseen(handout, now), now);
}

void UnleasedGroup::finishing(InFlightRange& handout, Time) {
  Lane& lane = lane_of(handout.slice);
  lane.in_flight -= handout.slice.count();
  if (handout.consumer->max_in_flight_per_source == 0) return;
  const auto held = held_.find({handout.consumer, &lane});
  held->second -= handout.slice.count();
  if (held->second == 0) held_.erase(held);
  made_room(lane);
}

}  // namespace fairlane::core
