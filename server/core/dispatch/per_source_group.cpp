#include "server/core/dispatch/per_source_group.hpp"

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

Rounds::State PerSourceGroup::state_of(const Lane& lane) const {
  if (lane.empty() || lane.hold != Lane::Hold::none) return Rounds::State::idle;
  const bool behind_others =
      lane.in_flight > 0 &&
      ((config_.max_attempts != 0 && exhausted(lane.front_failures())) || isolation_.has_suspect(lane));
  return behind_others || lane_window(lane, lane.holder) == 0 ? Rounds::State::blocked
                                                              : Rounds::State::servable;
}

void PerSourceGroup::dispatch(Time now) {
  if (avoidance_ends_ <= now) {
    rounds_.unpark(timed_out_);
    rounds_.unpark(seeking_);
    avoidance_ends_ = never;
  }
  while (!with_credit_.empty()) {
    if (rounds_.empty()) {
      if (seeking_.empty()) return;
      for (Lane& lane : seeking_) lane.until = {};
      rounds_.unpark(seeking_);
      // Their clients may be sitting out.
      continue;
    }
    Lane& lane = rounds_.next(now);
    Consumer* consumer = consumer_for(lane, now);
    if (consumer == nullptr) {
      await_consumer(lane);
    } else if (lane.waiting.empty()) {
      await_load(lane);
    } else if (may_go(lane, now) == 0) {
      examine(lane, now);
    } else if (isolation_.has_suspect(lane) && credit_for(*consumer, lane) == 0) {
      park_suspect(lane);
    } else {
      take_turn(lane, *consumer, now);
    }
  }
}

Consumer* PerSourceGroup::consumer_for(const Lane& lane, Time now) {
  if (lane.holder != nullptr) return credit(*lane.holder) > 0 ? lane.holder : nullptr;
  auto best = with_credit_.begin();
  if (now < lane.until && best->id == lane.avoided_consumer && consumer_count() > 1) ++best;
  return best == with_credit_.end() ? nullptr : &*best;
}

std::uint64_t PerSourceGroup::room(const Lane& lane, const Consumer& consumer, Time now) const {
  return std::min({may_go(lane, now), credit_for(consumer, lane), lane_window(lane, &consumer)});
}

void PerSourceGroup::take_turn(Lane& lane, Consumer& consumer, Time now) {
  const std::uint64_t allowance = rounds_.begin_turn(lane, quantum(consumer));
  if (allowance == 0) return;
  if (lane.holder == nullptr) {
    lane.holder = &consumer;
    lane.until = {};
    lane.move = Lane::Move::none;
    ++consumer.leases;
  }
  std::uint64_t cost = 0;
  for (std::uint64_t messages = 0; cost < allowance && (messages = room(lane, consumer, now)) > 0;) {
    const Turn turn = hand_out(consumer, lane, messages, allowance - cost, now);
    lane.in_flight_ranges.push_back(turn.handout);

    if (lane.probe == Lane::Probe::due) lane.probe = Lane::Probe::out;
    cost += turn.cost;
  }
  rounds_.end_turn(lane, cost, state_of(lane), now);
  after_turn(lane, consumer, now);
}

void PerSourceGroup::finishing(InFlightRange& handout, Time now) {
  Lane& lane = lane_of(handout.slice);
  const Consumer& holder = *handout.consumer;
  const bool moving = lane.move != Lane::Move::none;
  lane.in_flight -= handout.slice.count();
  if (lane.in_flight > 0) {
    if (moving || has_too_many_leases(holder)) set_move(lane, Lane::Move::draining);
  } else {
    lane.probe = Lane::Probe::none;
    end_lease(lane);
    if (moving && lane.hold == Lane::Hold::none) {
      lane.move = Lane::Move::seeking;
      lane.avoided_consumer = holder.id;
      lane.until = now + max_seek;
    }
  }
  needs_examining(lane, now) ? examine(lane, now) : file(lane);
}

// Whether a consumer with credit to spare would still have fewer leases after taking one from `holder`.
bool PerSourceGroup::has_too_many_leases(const Consumer& holder) const {
  if (with_credit_.empty()) return false;
  const Consumer& lightest = *with_credit_.begin();
  return !lightest.silent && lightest.leases + draining_leases_ + 1 < holder.leases - holder.draining_leases;
}

void PerSourceGroup::set_move(Lane& lane, Lane::Move move) {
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

void PerSourceGroup::end_lease(Lane& lane) {
  set_move(lane, Lane::Move::none);
  --lane.holder->leases;
  lane.holder = nullptr;
  rounds_.unpark(lane);
}

void PerSourceGroup::fail(InFlightRange& handout, const Failure& failure, Time now) {
  Lane& lane = lane_of(handout.slice);
  Consumer& consumer = *handout.consumer;
  const bool consumer_stays = failure.kind == Failure::Kind::nack || failure.kind == Failure::Kind::timeout;

  // Only the first failed message is charged: the others stood behind it.
  InFlightRange& failed = isolate(handout, {failure.tags.first, 1});
  const Time retry_at = charge(failed.slice, failure, now);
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
  // Last, so that a consumer that has read it has read the other revocations too.
  if (failure.kind == Failure::Kind::nack && consumer.revoke_nacked)
    consumer.sink->revoke({failure.tags.first, 1});
  release_hold(lane);
  lane.waiting.prepend(returned);
  if (pager_ != nullptr) pager_->touch(lane, now);
  lane.in_flight = 0;
  lane.probe = Lane::Probe::due;
  end_lease(lane);

  if (failure.kind == Failure::Kind::timeout) {
    // Bounded, so that a source does not wait for ever on consumers that never have credit.
    lane.avoided_consumer = consumer.id;
    lane.until = now + config_.ack_timeout;
  }
  if (retry_at > now) hold_until(lane, Lane::Hold::backoff, retry_at);
  examine(lane, now);
}

void PerSourceGroup::release(InFlightRange& handout, Time now) {
  Lane& lane = lane_of(handout.slice);
  SliceList returned;
  for (bool last = false; !last;) {
    InFlightRange& held = lane.in_flight_ranges.back();
    last = &held == &handout;
    // A message that the consumer meant to keep cannot stay ahead of this one.
    if (!last) held.consumer->sink->revoke(held.tags());
    lane.in_flight -= held.slice.count();
    returned.push_back(last ? recall_unseen(held, now) : recall(held, now));
    lane.waiting.prepend(returned);
  }
  release_hold(lane);
  if (pager_ != nullptr) pager_->touch(lane, now);
  if (lane.in_flight == 0) {
    if (lane.probe == Lane::Probe::out) lane.probe = Lane::Probe::due;
    end_lease(lane);
  }
  examine(lane, now);
  Rounds::move_to_front(lane);
}

void PerSourceGroup::unblock(Consumer& consumer) {
  rounds_.unpark(consumer.parked);
  rounds_.unpark(timed_out_);
  rounds_.unpark(seeking_);
}

void PerSourceGroup::await_consumer(Lane& lane) {
  if (lane.holder == nullptr) {
    rounds_.park(lane, lane.move == Lane::Move::seeking ? seeking_ : timed_out_);
    avoidance_ends_ = std::min(avoidance_ends_, lane.until);
    return;
  }
  note_starved(*lane.holder);
  // A client that falls behind with several sources on one consumer can catch up only by spreading them.
  LaneList& parked = lane.holder->parked;
  const bool crowded = !parked.empty() && parked.back().share == lane.share;
  if (crowded && lane.share->moves == 0 && rounds_.passed_over(*lane.share))
    set_move(lane, Lane::Move::wanted);
  rounds_.park(lane, parked);
}

}  // namespace fairlane::core
