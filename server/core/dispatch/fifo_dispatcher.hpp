#pragma once

#include "server/core/dispatch/unleased_dispatcher.hpp"

namespace fairlane::core {

// First come, first served: the waiting message with the lowest id goes to any consumer with credit.
// Others pass a message only while it is backing off or delayed, is a suspect that waits for an empty
// consumer, or its client has its quota in flight.
class FifoDispatcher final : public UnleasedDispatcher {
 public:
  using UnleasedDispatcher::UnleasedDispatcher;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  void park(Lane& lane, LaneList& into) override;
  void unpark(Lane& lane) override;
  void unschedule(Lane& lane) override;
  void schedule(Lane& lane) override;
  void uncapped(Share& share) override;

  void set_demand(Lane& lane, bool demands);
  void load_ahead();

  // The lanes that are ready, by the id of their first waiting message. While a client is at its quota, its
  // lanes are parked in Share::ready instead.
  absl::btree_map<MessageId, Lane*> by_front_;
};

}  // namespace fairlane::core
