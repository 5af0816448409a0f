#pragma once

#include <algorithm>
#include <cstdint>

#include "server/core/fairness_meter.hpp"
#include "server/core/lane.hpp"

namespace fairlane::core {

// A client's standing in a group.
struct Share {
  explicit Share(std::uint32_t client_weight) : weight(client_weight), account(client_weight) {}

  std::uint32_t weight;
  // The round that it has reached, and the units of that round that it has used.
  std::uint64_t round = 0;
  std::uint32_t spent = 0;
  // It has just begun to wait and owes nothing, so its first turn comes before all others.
  bool fresh = false;
  // Its lanes that want to move or are draining.
  std::uint32_t moves = 0;
  LaneList ready;
  TreeHook hook;
  FairnessMeter::Account account;

  std::uint64_t key() const { return fresh ? 0 : round + 1; }
};

// Deficit round robin between clients. A round gives each client as many units as its weight. A turn may
// run over several rounds, and the client then sits out until the others have caught up; clients are
// sorted by round so that sitting out costs nothing.
class Rounds {
 public:
  bool empty() const { return ready_.empty(); }
  bool contested() const { return !has_one(ready_); }
  Share& next() { return *ready_.begin(); }
  // Whether others have been served in a round that it has yet to get.
  bool passed_over(const Share& share) const { return !share.fresh && share.round < current_; }

  // Time without messages earns no credit.
  void begin_waiting(Share& share) const {
    if (share.round > current_) return;
    if (share.round < current_) share.spent = 0;
    share.round = current_;
    share.fresh = true;
  }

  // A client that waited on a lease while others were served may catch up, by at most `max_lag` units.
  void enter(Share& share, std::uint64_t max_lag) {
    if (share.hook.is_linked()) return;
    share.round = std::max(share.round, current_ - std::min(current_, max_lag / share.weight + 1));
    ready_.insert(share);
  }

  static void leave(Share& share) { share.hook.unlink(); }

  // Ends the turn of next(), which leaves until it is entered again.
  void charge(Share& share, std::uint64_t cost) {
    leave(share);
    current_ = std::max(current_, share.round);
    share.fresh = false;
    cost += share.spent;
    share.round += cost / share.weight;
    share.spent = static_cast<std::uint32_t>(cost % share.weight);
    // Service that nobody else could use leaves no debt.
    if (ready_.empty()) current_ = std::max(current_, share.round);
  }

 private:
  Tree<Share, &Share::hook> ready_;
  std::uint64_t current_ = 0;
};

}  // namespace fairlane::core
