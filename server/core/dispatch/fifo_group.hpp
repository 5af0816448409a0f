#pragma once

#include "server/core/dispatch/unleased_group.hpp"

namespace fairlane::core {

// First come, first served: the waiting message with the lowest id goes to any consumer with credit.
// Others pass a message only while it is backing off or delayed, is a suspect that waits for an empty
// consumer, or its client has its quota in flight.
class FifoGroup final : public UnleasedGroup {
 public:
  using UnleasedGroup::UnleasedGroup;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  void park(Lane& lane, LaneList& into) override;
  void unpark(Lane& lane) override;
  void unfile(Lane& lane) override;
  void file(Lane& lane) override;
  void uncapped(Share& share) override;

  void set_demand(Lane& lane, bool demands);
  void load_ahead();

  // The lanes that are ready, by their first waiting message. Those that a quota has parked are in their
  // share's list.
  absl::btree_map<MessageId, Lane*> by_front_;
};

}  // namespace fairlane::core
