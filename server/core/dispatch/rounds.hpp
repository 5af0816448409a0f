#pragma once

#include <cstdint>

#include "server/core/dispatch/fairness_meter.hpp"
#include "server/core/dispatch/lane.hpp"
#include "server/core/types.hpp"
#include "server/model/stats.hpp"

namespace fairlane::core {

struct Client;

// What a client has in flight, and how long its recent messages have stayed there. Those that have not landed
// yet count with their time so far, so a job that never ends shows at once.
class Flight {
 public:
  std::uint64_t units() const { return units_; }
  double usual_seconds(Time now) const { return given_ == 0 ? 0 : unit_seconds_at(now) / given_; }

  void give(std::uint64_t cost, Time now);
  void land(std::uint64_t cost, Time now);

 private:
  double unit_seconds_at(Time now) const {
    return unit_seconds_ +
           static_cast<double>(units_) * std::chrono::duration<double>(now - changed_at_).count();
  }

  std::uint64_t units_ = 0;
  // These two fade together.
  double given_ = 0;
  double unit_seconds_ = 0;
  Time changed_at_;
};

// A client's standing in a group.
struct Share {
  Share(Client& of, GroupCounters& counted_in, std::uint32_t client_weight)
      : client(&of), counters(&counted_in), weight(client_weight), account(client_weight) {}

  Client* client;
  GroupCounters* counters;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;

  std::uint32_t weight;
  // The round that it has reached, and the units of that round that it has used.
  std::uint32_t spent = 0;
  std::uint64_t round = 0;
  Flight flight;
  // Of one of its last messages.
  std::uint32_t usual_cost = 1;
  // Its lanes that want to move or are draining.
  std::uint32_t moves = 0;
  // It has just begun to wait and owes nothing, so its first turn comes before all others.
  bool fresh = false;
  // It has its quota of messages in flight.
  bool capped = false;
  // It is behind because it has had to let clients with quicker messages go first.
  bool held_back = false;
  LaneList ready;
  TreeHook by_round;
  TreeHook by_load;
  // Linked while it sits out because its next lane cannot be loaded yet.
  ListHook suspended;
  FairnessMeter::Account account;

  std::uint64_t key() const { return fresh ? 0 : round + 1; }
};

// Whose turn it is: deficit round robin between clients, and again between each client's lanes.
//
// A round gives each client as many units as its weight. A turn may run over several rounds, and the client
// then sits out until the others have caught up; clients are sorted by round so that sitting out costs
// nothing.
//
// Rounds alone would let a client with slow messages occupy every worker. So it gives way to the client that
// has the least in flight for its weight, once it has its share of what is in flight or that client is a
// whole turn below its own. Between clients whose messages take about equally long, rounds are the more exact
// measure.
class Rounds {
 public:
  enum class State : std::uint8_t {
    // Nothing waits, or the lane is held.
    idle,
    // Messages wait, and may not go out yet.
    blocked,
    servable,
  };

  // `total_window` is the sum of the consumers' windows.
  Rounds(FairnessMeter& meter, const std::uint64_t& total_window)
      : meter_(meter), total_window_(total_window) {}

  // Call it after each change to a lane. A parked lane that is servable stays parked.
  void update(Lane& lane, State state);

  bool empty() const { return by_round_.empty(); }
  Lane& next(Time now);

  // The most units for the turn of next(), which end_turn() must follow. Zero if it is still paying for a
  // large message and has gone to the back.
  std::uint64_t begin_turn(Lane& lane, std::uint32_t quantum);
  void end_turn(Lane& lane, std::uint64_t cost, State state, Time now);
  // Messages of this cost are no longer in flight.
  void landed(Share& share, std::uint64_t cost, Time now);

  void set_weight(Share& share, std::uint32_t weight);
  void set_capped(Share& share, bool capped);

  // Its messages have come back unseen, so it is next among its client's lanes.
  static void move_to_front(Lane& lane);

  // Sets aside a lane that nobody can serve now. Its client keeps its round.
  void park(Lane& lane, LaneList& into);
  // They missed their turn, so they go to the front, in the order in which they were parked.
  void unpark(LaneList& lanes);
  // Does nothing to a lane that is not parked.
  void unpark(Lane& lane);

  // Sets aside the lane of next() while its messages are loaded, or else its whole client, until resume().
  void await(Lane& lane);
  void suspend(Share& share);
  void resume();
  // Whether a client that is due before it waits for the disk. The disk is then that client's, or those whose
  // loads happen to keep up would be served beyond their weights.
  bool ahead_of_disk(const Share& share) const {
    return share.key() > first_loading_ && &share != first_loader_;
  }

  // Whether others have been served in a round that it has yet to get.
  bool passed_over(const Share& share) const { return !share.fresh && share.round < current_; }

 private:
  struct Lighter {
    bool operator()(const Share& one, const Share& other) const {
      return std::pair(one.flight.units() * other.weight, one.key()) <
             std::pair(other.flight.units() * one.weight, other.key());
    }
  };

  void begin_waiting(Share& share) const;
  // These two do nothing if the share is in that state already, and enter() nothing unless it can be served.
  void enter(Share& share);
  void leave(Share& share);
  void unlink(Lane& lane);
  static void move_to_back(Lane& lane);

  FairnessMeter& meter_;
  const std::uint64_t& total_window_;
  // Both have the clients that can be served. These are their sums.
  Tree<Share, &Share::by_round> by_round_;
  boost::intrusive::multiset<Share, boost::intrusive::member_hook<Share, TreeHook, &Share::by_load>,
                             boost::intrusive::compare<Lighter>, boost::intrusive::constant_time_size<false>>
      by_load_;
  std::uint64_t units_ = 0;
  std::uint64_t weight_ = 0;

  LaneList loading_;
  // The one of their clients that was due first, which is only compared, and its key then.
  const Share* first_loader_ = nullptr;
  std::uint64_t first_loading_ = UINT64_MAX;
  List<Share, &Share::suspended> suspended_;
  std::uint64_t current_ = 0;
  // Of the last turn.
  std::uint32_t quantum_ = 1;
  // The turn of next() is out of round.
  bool out_of_round_ = false;
};

}  // namespace fairlane::core
