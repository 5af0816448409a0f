#include "server/core/dispatch/per_source_dispatcher.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

// How long a moving lane waits for another consumer to have credit.
constexpr std::chrono::milliseconds max_seek{250};

// How many more of the lane's messages its state and the consumer's limit for one source allow in flight.
std::uint64_t lane_window(const Lane& lane, const Consumer* consumer) {
  if (lane.move == Lane::Move::draining || lane.probe == Lane::Probe::out) return 0;
  if (lane.probe == Lane::Probe::due) return 1;
  if (consumer == nullptr || consumer->max_in_flight_per_source == 0) return UINT64_MAX;
  return consumer->max_in_flight_per_source - lane.in_flight;
}

}  // namespace

FairSchedule::State PerSourceDispatcher::state_of(const Lane& lane) const {
  if (lane.empty() || lane.hold != Lane::Hold::none) return FairSchedule::State::idle;
  const bool behind_others =
      lane.in_flight > 0 && (group_.first_exhausted(lane) || isolation_.has_suspect(lane));
  return behind_others || lane_window(lane, lane.holder) == 0 ? FairSchedule::State::blocked
                                                              : FairSchedule::State::servable;
}

void PerSourceDispatcher::dispatch(Time now) {
  if (avoidance_ends_ <= now) {
    schedule_.unpark(timed_out_);
    schedule_.unpark(seeking_);
    avoidance_ends_ = never;
  }
  while (!consumers_.with_credit().empty()) {
    if (schedule_.empty()) {
      if (seeking_.empty()) return;
      for (Lane& lane : seeking_) lane.until = {};
      schedule_.unpark(seeking_);
      // The schedule may still be empty, if the clients of those lanes are capped or suspended.
      continue;
    }
    Lane& lane = schedule_.next(now);
    Consumer* consumer = consumer_for(lane, now);
    if (consumer == nullptr) {
      await_consumer(lane);
    } else if (lane.waiting.empty()) {
      await_load(lane);
    } else if (holds_.deliverable(lane, now) == 0) {
      check_and_schedule(lane, now);
    } else if (isolation_.has_suspect(lane) && suspects_.credit_for(*consumer, lane) == 0) {
      suspects_.park(lane);
    } else {
      take_turn(lane, *consumer, now);
    }
  }
}

Consumer* PerSourceDispatcher::consumer_for(const Lane& lane, Time now) {
  if (lane.holder != nullptr) return consumers_.credit(*lane.holder) > 0 ? lane.holder : nullptr;
  auto best = consumers_.with_credit().begin();
  if (now < lane.until && best->id == lane.until_id && consumers_.size() > 1) ++best;
  return best == consumers_.with_credit().end() ? nullptr : &*best;
}

std::uint64_t PerSourceDispatcher::room(const Lane& lane, const Consumer& consumer, Time now) const {
  return std::min(
      {holds_.deliverable(lane, now), suspects_.credit_for(consumer, lane), lane_window(lane, &consumer)});
}

void PerSourceDispatcher::take_turn(Lane& lane, Consumer& consumer, Time now) {
  const std::uint64_t allowance = schedule_.begin_turn(lane, FairSchedule::quantum(consumer.max_in_flight));
  if (allowance == 0) return;
  if (lane.holder == nullptr) {
    lane.holder = &consumer;
    lane.until = {};
    lane.move = Lane::Move::none;
    ++consumer.leases;
  }
  std::uint64_t cost = 0;
  for (std::uint64_t messages = 0; cost < allowance && (messages = room(lane, consumer, now)) > 0;) {
    const Delivered delivered = deliver(consumer, lane, messages, allowance - cost, now);
    lane.in_flight_ranges.push_back(delivered.range);
    if (lane.probe == Lane::Probe::due) lane.probe = Lane::Probe::out;
    cost += delivered.cost;
  }
  schedule_.end_turn(lane, cost, state_of(lane), now);
  after_turn(lane, consumer, now);
}

void PerSourceDispatcher::completing(InFlightRange& range, Time now) {
  Lane& lane = group_.lane_of(range.slice);
  const Consumer& holder = *range.consumer;
  const bool moving = lane.move != Lane::Move::none;
  lane.in_flight -= range.slice.count();
  if (lane.in_flight > 0) {
    if (moving || has_too_many_leases(holder)) set_move(lane, Lane::Move::draining);
  } else {
    lane.probe = Lane::Probe::none;
    end_lease(lane);
    if (moving && lane.hold == Lane::Hold::none) {
      lane.move = Lane::Move::seeking;
      lane.until_id = holder.id;
      lane.until = now + max_seek;
    }
  }
  holds_.needs_check(lane, now) ? check_and_schedule(lane, now) : schedule(lane);
}

// Whether a consumer with credit to spare would still have fewer leases after taking one from `holder`.
bool PerSourceDispatcher::has_too_many_leases(const Consumer& holder) const {
  const Consumer* lightest = consumers_.best();
  return lightest != nullptr && !lightest->silence &&
         lightest->leases + draining_leases_ + 1 < holder.leases - holder.draining_leases;
}

void PerSourceDispatcher::set_move(Lane& lane, Lane::Move move) {
  const auto count = [&](int change) {
    if (lane.move != Lane::Move::none) lane.share->moves += change;
    if (lane.move != Lane::Move::draining) return;
    lane.holder->draining_leases += change;
    draining_leases_ += change;
  };
  count(-1);
  lane.move = move;
  count(+1);
}

void PerSourceDispatcher::end_lease(Lane& lane) {
  set_move(lane, Lane::Move::none);
  --lane.holder->leases;
  lane.holder = nullptr;
  schedule_.unpark(lane);
}

void PerSourceDispatcher::fail(InFlightRange& range, const Failure& failure, Time now) {
  Lane& lane = group_.lane_of(range.slice);
  Consumer& consumer = *range.consumer;
  const bool consumer_stays = failure.kind == Failure::Kind::nack || failure.kind == Failure::Kind::timeout;

  // Only the first failed message is charged: the others stood behind it.
  InFlightRange& failed = in_flight_.split_out(range, {failure.tags.first, 1});
  const Time retry_at = retries_.charge(failed.slice, failure, now);
  for (InFlightRange& other : lane.in_flight_ranges) {
    if (failure.shared && &other != &failed) Isolation::raise_suspicion(other.slice);
  }
  const InFlightRange* const nacked = failure.kind == Failure::Kind::nack ? &failed : nullptr;

  SliceList returned;
  while (!lane.in_flight_ranges.empty()) {
    InFlightRange& held = lane.in_flight_ranges.front();
    if (consumer_stays && &held != nacked) consumer.sink->revoke(held.tags());
    returned.push_back(recall(held, now));
  }
  // This revocation comes last, so that a consumer that has read it has read the others too.
  if (failure.kind == Failure::Kind::nack && consumer.revoke_nacked)
    consumer.sink->revoke({failure.tags.first, 1});
  holds_.release(lane);
  lane.waiting.prepend(returned);
  if (group_.pager != nullptr) group_.pager->touch(lane, now);
  lane.in_flight = 0;
  lane.probe = Lane::Probe::due;
  end_lease(lane);

  if (failure.kind == Failure::Kind::timeout) {
    // The lane avoids the consumer for a limited time, as the other consumers may never have credit.
    lane.until_id = consumer.id;
    lane.until = now + group_.config.ack_timeout;
  }
  if (retry_at > now) holds_.back_off(lane, retry_at);
  check_and_schedule(lane, now);
}

void PerSourceDispatcher::release(InFlightRange& range, Time now) {
  Lane& lane = group_.lane_of(range.slice);
  for (bool last = false; !last;) {
    InFlightRange& held = lane.in_flight_ranges.back();
    last = &held == &range;
    // A message that the consumer meant to keep cannot stay ahead of this one.
    if (!last) held.consumer->sink->revoke(held.tags());
    lane.in_flight -= held.slice.count();
    lane.waiting.push_front(last ? recall_unseen(held, now) : recall(held, now));
  }
  holds_.release(lane);
  if (group_.pager != nullptr) group_.pager->touch(lane, now);
  if (lane.in_flight == 0) {
    if (lane.probe == Lane::Probe::out) lane.probe = Lane::Probe::due;
    end_lease(lane);
  }
  check_and_schedule(lane, now);
  FairSchedule::move_to_front(lane);
}

void PerSourceDispatcher::unblock(Consumer& consumer) {
  schedule_.unpark(consumer.parked);
  schedule_.unpark(timed_out_);
  schedule_.unpark(seeking_);
}

void PerSourceDispatcher::await_consumer(Lane& lane) {
  if (lane.holder == nullptr) {
    schedule_.park(lane, lane.move == Lane::Move::seeking ? seeking_ : timed_out_);
    avoidance_ends_ = std::min(avoidance_ends_, lane.until);
    return;
  }
  note_starved(*lane.holder);
  // A client that falls behind with several sources on one consumer can catch up only by spreading them.
  LaneList& parked = lane.holder->parked;
  const bool has_several = !parked.empty() && parked.back().share == lane.share;
  if (has_several && lane.share->moves == 0 && schedule_.passed_over(*lane.share))
    set_move(lane, Lane::Move::wanted);
  schedule_.park(lane, parked);
}

}  // namespace fairlane::core
