#include "server/core/dispatch/fifo_dispatcher.hpp"

namespace fairlane::core {
namespace {

// When the first lane is on disk, so probably are those that follow it.
constexpr int lanes_to_load = 256;

}  // namespace

void FifoDispatcher::unschedule(Lane& lane) {
  if (lane.place == Lane::Place::ready) by_front_.erase(lane.front().first);
  lane.hook.unlink();
  lane.place = Lane::Place::none;
}

void FifoDispatcher::schedule(Lane& lane) {
  const bool ready = !lane.empty() && lane.hold == Lane::Hold::none;
  set_demand(lane, ready);
  if (!ready || lane.place == Lane::Place::ready || lane.hook.is_linked()) return;
  lane.place = Lane::Place::ready;
  by_front_.emplace(lane.front().first, &lane);
}

void FifoDispatcher::set_demand(Lane& lane, bool demands) {
  if (demands == lane.demands) return;
  lane.demands = demands;
  demands ? meter_.add_demand(lane.share->account, 1) : meter_.remove_demand(lane.share->account, 1);
}

void FifoDispatcher::uncapped(Share& share) {
  while (!share.ready.empty()) unpark(share.ready.front());
}

void FifoDispatcher::park(Lane& lane, LaneList& into) {
  unschedule(lane);
  into.push_back(lane);
}

void FifoDispatcher::unpark(Lane& lane) {
  unschedule(lane);
  schedule(lane);
}

void FifoDispatcher::dispatch(Time now) {
  while (!by_front_.empty() && !consumers_.with_credit().empty()) {
    Lane& lane = *by_front_.begin()->second;
    if (lane.share->capped) {
      park(lane, lane.share->ready);
      continue;
    }
    if (lane.waiting.empty()) return load_ahead();
    if (holds_.deliverable(lane, now) == 0) {
      unschedule(lane);
      check_and_schedule(lane, now);
      continue;
    }
    if (Consumer* consumer = consumer_for(lane)) {
      take_turn(lane, *consumer, now);
    } else if (isolation_.has_suspect(lane)) {
      suspects_.park(lane);
    } else {
      // Nothing may pass the first message.
      return;
    }
  }
}

void FifoDispatcher::take_turn(Lane& lane, Consumer& consumer, Time now) {
  unschedule(lane);
  const Delivered delivered = deliver_some(consumer, lane, max_turn_cost(consumer), now);
  after_turn(lane, consumer, now);
  schedule(lane);
  meter_.served(lane.share->account, delivered.cost);
}

void FifoDispatcher::load_ahead() {
  auto next = by_front_.begin();
  for (int i = 0; i < lanes_to_load && next != by_front_.end(); ++i, ++next) {
    if (next->second->waiting.empty() && !group_.pager->demand(*next->second)) return;
  }
}

}  // namespace fairlane::core
