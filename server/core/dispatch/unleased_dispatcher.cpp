#include "server/core/dispatch/unleased_dispatcher.hpp"

#include <algorithm>

namespace fairlane::core {

Consumer* UnleasedDispatcher::consumer_for(const Lane& lane) {
  const auto taker = std::find_if(consumers_.with_credit().begin(), consumers_.with_credit().end(),
                                  [&](const Consumer& candidate) { return room(candidate, lane) > 0; });
  return taker == consumers_.with_credit().end() ? nullptr : &*taker;
}

std::uint64_t UnleasedDispatcher::room(const Consumer& consumer, const Lane& lane) const {
  if (consumer.max_in_flight_per_source == 0) return suspects_.credit_for(consumer, lane);
  const auto held = held_.find({&consumer, &lane});
  return std::min<std::uint64_t>(
      suspects_.credit_for(consumer, lane),
      consumer.max_in_flight_per_source - (held == held_.end() ? 0 : held->second));
}

std::uint64_t UnleasedDispatcher::max_turn_cost(const Consumer& consumer) const {
  if (has_one(consumers_.with_credit())) return UINT64_MAX;
  // A quantum would make deliveries needlessly short where windows are large.
  const std::uint32_t longest = std::max(consumer.max_in_flight / 16, 1U);
  return std::clamp<std::uint64_t>((unacked_.count() - in_flight_.messages()) / consumers_.size(), 1,
                                   longest);
}

Dispatcher::Delivered UnleasedDispatcher::deliver_some(Consumer& consumer, Lane& lane, std::uint64_t max_cost,
                                                       Time now) {
  const Delivered delivered =
      deliver(consumer, lane, std::min(room(consumer, lane), holds_.deliverable(lane, now)), max_cost, now);
  if (consumer.max_in_flight_per_source != 0) held_[{&consumer, &lane}] += delivered.range.slice.count();
  lane.keep_in_memory_before(span_of(delivered.range.slice).end());
  return delivered;
}

void UnleasedDispatcher::fail(InFlightRange& range, const Failure& failure, Time now) {
  if (failure.kind == Failure::Kind::timeout) range.consumer->sink->revoke(failure.tags);
  InFlightRange& failed = in_flight_.split_out(range, failure.tags);
  completing(failed, now);
  Slice slice = recall(failed, now);
  const Time retry_at = retries_.charge(slice, failure, now);
  if (group_.exhausted(slice.failures)) return dead_letters_.add(slice);
  retries_.add(slice, retry_at);
}

void UnleasedDispatcher::release(InFlightRange& range, Time now) {
  completing(range, now);
  retries_.add(recall_unseen(range, now), now);
}

void UnleasedDispatcher::completing(InFlightRange& range, Time) {
  Lane& lane = group_.lane_of(range.slice);
  lane.in_flight -= range.slice.count();
  if (range.consumer->max_in_flight_per_source == 0) return;
  const auto held = held_.find({range.consumer, &lane});
  held->second -= range.slice.count();
  if (held->second == 0) held_.erase(held);
  made_room(lane);
}

}  // namespace fairlane::core
