#pragma once

#include "server/core/dispatch/unleased_group.hpp"

namespace fairlane::core {

// Serves the clients by weight and each client's sources in turn, to any consumer with credit.
class RelaxedGroup final : public UnleasedGroup {
 public:
  using UnleasedGroup::UnleasedGroup;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  // It may have been parked for the message that was first.
  void unfile(Lane& lane) override { rounds_.unpark(lane); }
  void file(Lane& lane) override;
  void made_room(Lane& lane) override { rounds_.unpark(lane); }
  void unblock(Consumer&) override { rounds_.unpark(limited_); }

  // Parked because each consumer with credit is at its limit for the source.
  LaneList limited_;
};

}  // namespace fairlane::core
