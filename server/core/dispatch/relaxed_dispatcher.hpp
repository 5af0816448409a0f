#pragma once

#include "server/core/dispatch/unleased_dispatcher.hpp"

namespace fairlane::core {

// Serves the clients by weight and each client's sources by round robin, to any consumer with credit.
class RelaxedDispatcher final : public UnleasedDispatcher {
 public:
  using UnleasedDispatcher::UnleasedDispatcher;

 private:
  void dispatch(Time now) override;
  void take_turn(Lane& lane, Consumer& consumer, Time now) override;
  // The lane may have been parked because of the message that was first.
  void unschedule(Lane& lane) override { schedule_.unpark(lane); }
  void schedule(Lane& lane) override;
  void made_room(Lane& lane) override { schedule_.unpark(lane); }
  void unblock(Consumer&) override { schedule_.unpark(limited_); }

  // Lanes that are parked because each consumer with credit is at its limit for the source.
  LaneList limited_;
};

}  // namespace fairlane::core
