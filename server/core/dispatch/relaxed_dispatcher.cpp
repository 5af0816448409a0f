#include "server/core/dispatch/relaxed_dispatcher.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

FairSchedule::State state_of(const Lane& lane) {
  return lane.empty() || lane.hold != Lane::Hold::none ? FairSchedule::State::idle
                                                       : FairSchedule::State::servable;
}

}  // namespace

void RelaxedDispatcher::schedule(Lane& lane) { schedule_.update(lane, state_of(lane)); }

void RelaxedDispatcher::dispatch(Time now) {
  while (!schedule_.empty() && !consumers_.with_credit().empty()) {
    Lane& lane = schedule_.next(now);
    if (lane.waiting.empty()) {
      await_load(lane);
    } else if (holds_.deliverable(lane, now) == 0) {
      check_and_schedule(lane, now);
    } else if (Consumer* consumer = consumer_for(lane)) {
      take_turn(lane, *consumer, now);
    } else if (isolation_.has_suspect(lane)) {
      suspects_.park(lane);
    } else {
      schedule_.park(lane, limited_);
    }
  }
}

void RelaxedDispatcher::take_turn(Lane& lane, Consumer& consumer, Time now) {
  const std::uint64_t allowance = std::min(
      schedule_.begin_turn(lane, FairSchedule::quantum(consumer.max_in_flight)), max_turn_cost(consumer));
  if (allowance == 0) return;
  std::uint64_t cost = 0;
  while (cost < allowance && holds_.deliverable(lane, now) > 0 && room(consumer, lane) > 0)
    cost += deliver_some(consumer, lane, allowance - cost, now).cost;
  schedule_.end_turn(lane, cost, state_of(lane), now);
  after_turn(lane, consumer, now);
}

}  // namespace fairlane::core
