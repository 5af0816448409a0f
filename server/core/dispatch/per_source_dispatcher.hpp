#pragma once

#include "server/core/dispatch/dispatcher.hpp"

namespace fairlane::core {

// Serves the clients by weight and each client's sources by round robin. A source is leased to one consumer
// for as long as it has messages in flight.
class PerSourceDispatcher final : public Dispatcher {
 public:
  using Dispatcher::Dispatcher;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  Time next_deadline() const override { return avoidance_ends_; }
  void fail(InFlightRange& range, const Failure& failure, Time now) override;
  void release(InFlightRange& range, Time now) override;
  void completing(InFlightRange& range, Time now) override;
  void unblock(Consumer& consumer) override;
  bool wants_credit() const override { return !schedule_.empty() || !timed_out_.empty(); }
  void schedule(Lane& lane) override { schedule_.update(lane, state_of(lane)); }

  FairSchedule::State state_of(const Lane& lane) const;
  // Null when no consumer that may serve the lane has credit.
  Consumer* consumer_for(const Lane& lane, Time now);
  std::uint64_t room(const Lane& lane, const Consumer& consumer, Time now) const;
  void await_consumer(Lane& lane);

  void end_lease(Lane& lane);
  bool has_too_many_leases(const Consumer& holder) const;
  void set_move(Lane& lane, Lane::Move move);

  // Lanes that are parked because only the consumer that they avoid had credit, and the time at which the
  // first of them stops avoiding it.
  LaneList timed_out_;
  LaneList seeking_;
  Time avoidance_ends_ = never;
  std::uint32_t draining_leases_ = 0;
};

}  // namespace fairlane::core
