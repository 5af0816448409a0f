#pragma once

#include "server/core/dispatch/group.hpp"

namespace fairlane::core {

// Serves the clients by weight and each client's sources in turn. A source is leased to one consumer for
// as long as it has messages in flight.
class PerSourceGroup final : public Group {
 public:
  using Group::Group;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  Time next_retry() const override { return avoidance_ends_; }
  void fail(InFlightRange& handout, const Failure& failure, Time now) override;
  void release(InFlightRange& handout, Time now) override;
  void finishing(InFlightRange& handout, Time now) override;
  void unblock(Consumer& consumer) override;
  bool wants_credit() const override { return !rounds_.empty() || !timed_out_.empty(); }
  void file(Lane& lane) override { rounds_.update(lane, state_of(lane)); }

  Rounds::State state_of(const Lane& lane) const;
  // Null when no consumer that may serve the lane has credit.
  Consumer* consumer_for(const Lane& lane, Time now);
  std::uint64_t room(const Lane& lane, const Consumer& consumer, Time now) const;
  void await_consumer(Lane& lane);

  void end_lease(Lane& lane);
  bool has_too_many_leases(const Consumer& holder) const;
  void set_move(Lane& lane, Lane::Move move);

  // Parked because only the consumer that they avoid had credit, and when the first of them gives up.
  LaneList timed_out_;
  LaneList seeking_;
  Time avoidance_ends_ = never;
  std::uint32_t draining_leases_ = 0;
};

}  // namespace fairlane::core
