#include "server/core/dispatch/fifo_group.hpp"

namespace fairlane::core {
namespace {

// When the first lane is on disk, so probably are those that follow it.
constexpr int lanes_to_load = 256;

}  // namespace

void FifoGroup::unfile(Lane& lane) {
  if (lane.place == Lane::Place::ready) by_front_.erase(lane.front().first);
  lane.hook.unlink();
  lane.place = Lane::Place::none;
}

void FifoGroup::file(Lane& lane) {
  const bool ready = !lane.empty() && lane.hold == Lane::Hold::none;
  set_demand(lane, ready);
  if (!ready || lane.place == Lane::Place::ready || lane.hook.is_linked()) return;
  lane.place = Lane::Place::ready;
  by_front_.emplace(lane.front().first, &lane);
}

void FifoGroup::set_demand(Lane& lane, bool demands) {
  if (demands == lane.demands) return;
  lane.demands = demands;
  demands ? meter_.add_demand(lane.share->account, 1) : meter_.remove_demand(lane.share->account, 1);
}

void FifoGroup::uncapped(Share& share) {
  while (!share.ready.empty()) unpark(share.ready.front());
}

void FifoGroup::park(Lane& lane, LaneList& into) {
  unfile(lane);
  into.push_back(lane);
}

void FifoGroup::unpark(Lane& lane) {
  unfile(lane);
  file(lane);
}

void FifoGroup::dispatch(Time now) {
  while (!by_front_.empty() && !with_credit_.empty()) {
    Lane& lane = *by_front_.begin()->second;
    if (lane.share->capped) {
      park(lane, lane.share->ready);
      continue;
    }
    if (lane.waiting.empty()) return load_ahead();
    if (may_go(lane, now) == 0) {
      unfile(lane);
      examine(lane, now);
      continue;
    }
    if (Consumer* consumer = taker_for(lane)) {
      take_turn(lane, *consumer, now);
    } else if (isolation_.has_suspect(lane)) {
      park_suspect(lane);
    } else {
      // Nothing may pass the first message.
      return;
    }
  }
}

void FifoGroup::take_turn(Lane& lane, Consumer& consumer, Time now) {
  unfile(lane);
  const Turn turn = give(consumer, lane, spread(consumer), now);
  after_turn(lane, consumer, now);
  file(lane);
  meter_.served(lane.share->account, turn.cost);
}

void FifoGroup::load_ahead() {
  auto next = by_front_.begin();
  for (int i = 0; i < lanes_to_load && next != by_front_.end(); ++i, ++next) {
    if (next->second->waiting.empty() && !pager_->demand(*next->second)) return;
  }
}

}  // namespace fairlane::core
