#include "server/core/dispatch/relaxed_group.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

Rounds::State state_of(const Lane& lane) {
  return lane.empty() || lane.hold != Lane::Hold::none ? Rounds::State::idle : Rounds::State::servable;
}

}  // namespace

void RelaxedGroup::file(Lane& lane) { rounds_.update(lane, state_of(lane)); }

void RelaxedGroup::dispatch(Time now) {
  while (!rounds_.empty() && !with_credit_.empty()) {
    Lane& lane = rounds_.next(now);
    if (lane.waiting.empty()) {
      await_load(lane);
    } else if (may_go(lane, now) == 0) {
      examine(lane, now);
    } else if (Consumer* consumer = taker_for(lane)) {
      take_turn(lane, *consumer, now);
    } else if (isolation_.has_suspect(lane)) {
      park_suspect(lane);
    } else {
      rounds_.park(lane, limited_);
    }
  }
}

void RelaxedGroup::take_turn(Lane& lane, Consumer& consumer, Time now) {
  const std::uint64_t allowance = std::min(rounds_.begin_turn(lane, quantum(consumer)), spread(consumer));
  if (allowance == 0) return;
  std::uint64_t cost = 0;
  while (cost < allowance && may_go(lane, now) > 0 && room(consumer, lane) > 0)
    cost += give(consumer, lane, allowance - cost, now).cost;
  rounds_.end_turn(lane, cost, state_of(lane), now);
  after_turn(lane, consumer, now);
}

}  // namespace fairlane::core
