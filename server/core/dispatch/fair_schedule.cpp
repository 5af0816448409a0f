#include "server/core/dispatch/fair_schedule.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::core {
namespace {

// While a client waits for its lease holder or for a lease to move, the others get ahead by a few windows.
// It may catch up by that much and no more, so that it cannot then keep them waiting for long.
constexpr std::uint64_t max_lag_windows = 8;
constexpr std::uint64_t max_lag_units = 1U << 16;
// Up to this ratio of two clients' times, rounds give neither more than 60 % of the workers.
constexpr double slow_ratio = 1.5;

// With many sources, a turn would mostly wait for memory: for the lane, then its first node, then that node's
// run. So each is fetched one turn before the next is needed.
// Inlined, as GCC drops a call to a function that does nothing but prefetch.
[[gnu::always_inline]] inline void prefetch_coming(const LaneList& ring) {
  auto lane = ring.begin();
  if (++lane == ring.end()) return;
  if (++lane == ring.end()) return;
  lane->waiting.prefetch_run();
  if (++lane == ring.end()) return;
  if (++lane == ring.end()) return;
  lane->waiting.prefetch_node();
  if (++lane == ring.end()) return;
  // A source's first lane follows its name and totals.
  const auto address = reinterpret_cast<std::uintptr_t>(&*lane);
  for (const std::uintptr_t line : {address - 56, address, address + 48, address + sizeof(Lane)})
    __builtin_prefetch(reinterpret_cast<const void*>(line));  // NOLINT(performance-no-int-to-ptr)
}

}  // namespace

void FairSchedule::update(Lane& lane, State state) {
  Share& share = *lane.share;
  const bool demands = state != State::idle;
  if (demands && !lane.demands) {
    if (!share.account.demands()) begin_waiting(share);
    meter_.add_demand(share.account, 1);
  } else if (!demands && lane.demands) {
    meter_.remove_demand(share.account, 1);
    lane.deficit = std::min(lane.deficit, 0);
  }
  lane.demands = demands;

  if (state != State::servable) {
    unlink(lane);
  } else if (lane.place == Lane::Place::none) {
    lane.place = Lane::Place::ready;
    share.ready.push_back(lane);
    enter(share);
  }
}

Lane& FairSchedule::next(Time now) {
  FAIRLANE_CHECK(!empty());
  Share& due = *by_round_.begin();
  Share& lightest = *by_load_.begin();
  out_of_round_ = false;
  if (&lightest == &due || due.load.usual_seconds(now) <= slow_ratio * lightest.load.usual_seconds(now))
    return due.ready.front();

  // With the coming turn, this much would be in flight for each unit of weight.
  const auto turn = static_cast<double>(std::max(quantum_, lightest.usual_cost));
  const double level = (static_cast<double>(units_) + turn) / static_cast<double>(weight_);
  const bool has_its_share = static_cast<double>(due.load.units()) >= level * due.weight + (quantum_ - 1);
  const bool other_is_short =
      static_cast<double>(lightest.load.units()) + turn <= level * lightest.weight - (quantum_ - 1);
  out_of_round_ = has_its_share || (other_is_short && !due.fresh);
  due.held_back = due.held_back || out_of_round_;
  return (out_of_round_ ? lightest : due).ready.front();
}

std::uint64_t FairSchedule::begin_turn(Lane& lane, std::uint32_t quantum) {
  quantum_ = quantum;
  const std::uint64_t allowance = has_one(by_round_) ? UINT64_MAX : quantum;
  if (has_one(lane.share->ready)) return allowance;
  prefetch_coming(lane.share->ready);
  if (lane.deficit <= 0) lane.deficit += static_cast<std::int32_t>(quantum);
  if (lane.deficit > 0) return std::min<std::uint64_t>(allowance, lane.deficit);
  move_to_back(lane);
  return 0;
}

void FairSchedule::end_turn(Lane& lane, std::uint64_t cost, State state, Time now) {
  FAIRLANE_CHECK(cost > 0);
  Share& share = *lane.share;
  lane.deficit = has_one(share.ready) ? 0 : lane.deficit - static_cast<std::int32_t>(cost);
  if (lane.deficit <= 0) move_to_back(lane);

  leave(share);
  share.load.add(cost, now);
  current_ = std::max(current_, share.round);
  share.fresh = false;
  share.round += (share.spent + cost) / share.weight;
  share.spent = static_cast<std::uint32_t>((share.spent + cost) % share.weight);
  // Service that nobody else could use leaves no debt.
  if (empty()) current_ = std::max(current_, share.round);

  update(lane, state);
  enter(share);
  meter_.served(share.account, cost, share.held_back || out_of_round_);
  share.held_back = share.held_back && passed_over(share);
}

void FairSchedule::remove_in_flight(Share& share, std::uint64_t cost, Time now) {
  // A fifo queue's deliveries do not pass through end_turn(), so they were never added.
  cost = std::min(cost, share.load.units());
  share.load.remove(cost, now);
  if (!share.by_load.is_linked()) return;
  units_ -= cost;
  share.by_load.unlink();
  by_load_.insert(share);
}

void FairSchedule::set_weight(Share& share, std::uint32_t weight) {
  if (weight == share.weight) return;
  const bool entered = share.by_round.is_linked();
  leave(share);
  share.weight = weight;
  share.spent = 0;
  meter_.change(share.account, weight, share.capped);
  if (entered) enter(share);
}

void FairSchedule::set_capped(Share& share, bool capped) {
  share.capped = capped;
  meter_.change(share.account, share.weight, capped);
  if (capped) return leave(share);
  // Time at its quota earns no credit.
  share.round = std::max(share.round, current_);
  enter(share);
}

void FairSchedule::park(Lane& lane, LaneList& into) {
  unlink(lane);
  lane.place = Lane::Place::parked;
  into.push_back(lane);
}

void FairSchedule::unpark(LaneList& lanes) {
  while (!lanes.empty()) unpark(lanes.back());
}

void FairSchedule::unpark(Lane& lane) {
  if (lane.place != Lane::Place::parked) return;
  lane.hook.unlink();
  lane.place = Lane::Place::ready;
  lane.share->ready.push_front(lane);
  enter(*lane.share);
}

void FairSchedule::await(Lane& lane) {
  // A client that has just begun to wait is not behind, and holds nobody back.
  if (!lane.share->fresh && lane.share->key() < first_loading_) {
    first_loader_ = lane.share;
    first_loading_ = lane.share->key();
  }
  park(lane, loading_);
}

void FairSchedule::suspend(Share& share) {
  leave(share);
  suspended_.push_back(share);
}

void FairSchedule::resume() {
  first_loading_ = UINT64_MAX;
  while (!suspended_.empty()) {
    Share& share = suspended_.front();
    suspended_.pop_front();
    enter(share);
  }
  unpark(loading_);
}

// Time without messages earns no credit.
void FairSchedule::begin_waiting(Share& share) const {
  if (share.round > current_) return;
  if (share.round < current_) share.spent = 0;
  share.round = current_;
  share.fresh = true;
}

void FairSchedule::enter(Share& share) {
  if (share.by_round.is_linked() || share.ready.empty() || share.capped || share.suspended.is_linked())
    return;
  if (share.round < current_) {
    const std::uint64_t max_lag = std::min(max_lag_windows * total_window_, max_lag_units) / share.weight + 1;
    share.round = std::max(share.round, current_ - std::min(current_, max_lag));
  }
  by_round_.insert(share);
  by_load_.insert(share);
  units_ += share.load.units();
  weight_ += share.weight;
}

void FairSchedule::leave(Share& share) {
  if (!share.by_round.is_linked()) return;
  share.by_round.unlink();
  share.by_load.unlink();
  units_ -= share.load.units();
  weight_ -= share.weight;
}

void FairSchedule::unlink(Lane& lane) {
  lane.hook.unlink();
  lane.place = Lane::Place::none;
  if (lane.share->ready.empty()) leave(*lane.share);
}

void FairSchedule::move_to_front(Lane& lane) {
  if (lane.place != Lane::Place::ready) return;
  lane.hook.unlink();
  lane.share->ready.push_front(lane);
}

void FairSchedule::move_to_back(Lane& lane) {
  lane.hook.unlink();
  lane.share->ready.push_back(lane);
}

}  // namespace fairlane::core
