#pragma once

#include <cstdint>

#include "server/core/dispatch/consumer_pool.hpp"
#include "server/core/dispatch/isolation.hpp"
#include "server/core/dispatch/lane_holds.hpp"

namespace fairlane::core {

// Finds an empty consumer for each suspect message; see Isolation.
//
// A suspect is scheduled like any message. If no consumer is empty when it is due, its lane is parked here,
// and one consumer is reserved. That consumer gets nothing else until it has finished what it holds and
// served the parked lanes. The other consumers go on as usual, and take a suspect when they are idle.
class SuspectLanes {
 public:
  // The dispatcher whose schedule the lanes belong to.
  class Scheduler {
   public:
    virtual ~Scheduler() = default;
    // These move a ready lane out of the schedule into a list, and back.
    virtual void park(Lane& lane, LaneList& into) = 0;
    virtual void unpark(Lane& lane) = 0;
    // Delivers some of the lane's first messages to a consumer that has room for them.
    virtual void take_turn(Lane& lane, Consumer& consumer, Time now) = 0;
  };

  SuspectLanes(const Isolation& isolation, const LaneHolds& holds, ConsumerPool& consumers,
               Scheduler& scheduler)
      : isolation_(isolation), holds_(holds), consumers_(consumers), scheduler_(scheduler) {}

  // The consumer's credit, but at most one if the lane's first message is a suspect.
  std::uint64_t credit_for(const Consumer& consumer, const Lane& lane) const;
  // Whether the consumer may take the suspect of the first parked lane.
  bool admits_first(const Consumer& consumer) const;
  bool empty() const { return parked_.empty(); }

  // Parks a lane that is due, when some consumers have credit and none of them may take its suspect.
  void park(Lane& lane);
  // Serves the first parked lane if it can. Returns whether the dispatcher may have more to do now.
  bool serve_first(Time now);
  // Ends the reservation if its consumer cannot be expected to take a suspect.
  void review_reservation();
  // Call it before a consumer is removed.
  void consumer_leaving(const Consumer& consumer);

 private:
  bool admits(const Consumer& consumer, const Lane& lane) const;
  void cancel_reservation();

  const Isolation& isolation_;
  const LaneHolds& holds_;
  ConsumerPool& consumers_;
  Scheduler& scheduler_;
  // A consumer is reserved whenever this has a lane.
  LaneList parked_;
};

}  // namespace fairlane::core
