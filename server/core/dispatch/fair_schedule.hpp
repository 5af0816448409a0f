#pragma once

#include <algorithm>
#include <cstdint>

#include "server/core/base/types.hpp"
#include "server/core/state/fairness_meter.hpp"
#include "server/core/state/lane.hpp"
#include "server/core/state/share.hpp"

namespace fairlane::core {

// Decides whose turn it is: deficit round robin between clients, and again between each client's lanes.
//
// A round gives each client as many cost units as its weight. A turn may use the units of several rounds, and
// the client then waits until the others have caught up. Clients are sorted by round, so that waiting costs
// nothing.
//
// Round robin alone would let a client with slow messages occupy every worker. So such a client gives way to
// the one that has the least in flight for its weight, once it has its share of what is in flight or the
// other is a whole turn below its own share. Between clients whose messages take about equally long, only the
// rounds count, as they are the more exact measure.
class FairSchedule {
 public:
  enum class State : std::uint8_t {
    // Nothing waits, or the lane is held.
    idle,
    // Messages wait, and may not go out yet.
    blocked,
    servable,
  };

  // `total_window` is the sum of the consumers' windows.
  FairSchedule(FairnessMeter& meter, const std::uint64_t& total_window)
      : meter_(meter), total_window_(total_window) {}

  // Call it after each change to a lane. A parked lane that is servable stays parked.
  void update(Lane& lane, State state);

  bool empty() const { return by_round_.empty(); }
  Lane& next(Time now);

  // The most units for one turn while others wait, for a consumer with this window. Small windows get exact
  // fairness. Large ones get longer deliveries, which cost less for each message.
  static std::uint32_t quantum(std::uint32_t window) { return std::clamp(window / 16, 1U, 32U); }
  // Returns the most units for the turn of next(), which end_turn() must follow. Returns zero, and moves the
  // lane to the back, if the lane is still paying for a large message.
  std::uint64_t begin_turn(Lane& lane, std::uint32_t quantum);
  void end_turn(Lane& lane, std::uint64_t cost, State state, Time now);
  // Messages of this cost are no longer in flight.
  void remove_in_flight(Share& share, std::uint64_t cost, Time now);

  void set_weight(Share& share, std::uint32_t weight);
  void set_capped(Share& share, bool capped);

  // Makes the lane next among its client's lanes, because its messages have come back unseen.
  static void move_to_front(Lane& lane);

  // Sets aside a lane that nobody can serve now. Its client keeps its round.
  void park(Lane& lane, LaneList& into);
  // The lanes were passed over, so they go to the front, in the order in which they were parked.
  void unpark(LaneList& lanes);
  // Does nothing to a lane that is not parked.
  void unpark(Lane& lane);

  // Until resume(), await() sets aside the lane of next() while its messages are loaded, and suspend() sets
  // aside its whole client.
  void await(Lane& lane);
  void suspend(Share& share);
  void resume();
  // Whether another client that is due earlier waits for the disk. That client's loads then go first.
  // Otherwise the clients whose loads happen to keep up would be served beyond their weights.
  bool ahead_of_disk(const Share& share) const {
    return share.key() > first_loading_ && &share != first_loader_;
  }

  // Whether other clients have been served in a round that this one has yet to get.
  bool passed_over(const Share& share) const { return !share.fresh && share.round < current_; }

 private:
  struct Lighter {
    bool operator()(const Share& one, const Share& other) const {
      return std::pair(one.load.units() * other.weight, one.key()) <
             std::pair(other.load.units() * one.weight, other.key());
    }
  };

  void begin_waiting(Share& share) const;
  // These add the share to the trees and remove it, unless that is done already. enter() also does nothing if
  // the client cannot be served.
  void enter(Share& share);
  void leave(Share& share);
  void unlink(Lane& lane);
  static void move_to_back(Lane& lane);

  FairnessMeter& meter_;
  const std::uint64_t& total_window_;
  // Both trees hold the clients that can be served. `units_` and `weight_` are the sums over those clients.
  Tree<Share, &Share::by_round> by_round_;
  boost::intrusive::multiset<Share, boost::intrusive::member_hook<Share, TreeHook, &Share::by_load>,
                             boost::intrusive::compare<Lighter>, boost::intrusive::constant_time_size<false>>
      by_load_;
  std::uint64_t units_ = 0;
  std::uint64_t weight_ = 0;

  LaneList loading_;
  // Of the clients with a lane in `loading_`, the one that was due first, and its key at that time. The
  // pointer is only compared.
  const Share* first_loader_ = nullptr;
  std::uint64_t first_loading_ = UINT64_MAX;
  List<Share, &Share::suspended> suspended_;
  std::uint64_t current_ = 0;
  // The quantum of the last turn.
  std::uint32_t quantum_ = 1;
  // next() has chosen a client for its light load, ahead of the one whose round it is.
  bool out_of_round_ = false;
};

}  // namespace fairlane::core
