#pragma once

#include <cstdint>

#include "server/core/base/types.hpp"
#include "server/core/state/fairness_meter.hpp"
#include "server/core/state/lane.hpp"
#include "server/model/stats.hpp"

namespace fairlane::core {

struct Client;

// The cost units that a client has in flight, and how long its recent messages have stayed in flight.
// Messages that are still in flight count with their time so far, so a job that never ends shows at once.
class InFlightLoad {
 public:
  std::uint64_t units() const { return units_; }
  double usual_seconds(Time now) const { return delivered_ == 0 ? 0 : unit_seconds_at(now) / delivered_; }

  void add(std::uint64_t cost, Time now);
  void remove(std::uint64_t cost, Time now);

 private:
  double unit_seconds_at(Time now) const {
    return unit_seconds_ +
           static_cast<double>(units_) * std::chrono::duration<double>(now - changed_at_).count();
  }

  std::uint64_t units_ = 0;
  // These two are halved together, so that old deliveries count less and less.
  double delivered_ = 0;
  double unit_seconds_ = 0;
  Time changed_at_;
};

// A client's state in one group: its messages, and its place in the FairSchedule.
struct Share {
  Share(Client& of, GroupCounters& counted_in, std::uint32_t client_weight)
      : client(&of), counters(&counted_in), weight(client_weight), account(client_weight) {}

  Client* client;
  GroupCounters* counters;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;

  std::uint32_t weight;
  // The units that the client has used of its current round, and the number of that round.
  std::uint32_t spent = 0;
  std::uint64_t round = 0;
  InFlightLoad load;
  // The cost of one of the client's latest messages.
  std::uint32_t usual_cost = 1;
  // How many of the client's lanes want to move or are draining.
  std::uint32_t moves = 0;
  // The client has just begun to wait and owes nothing, so its first turn comes before all others.
  bool fresh = false;
  // The client has reached its quota of messages in flight.
  bool capped = false;
  // The client is behind because it has had to let clients with quicker messages go first.
  bool held_back = false;
  LaneList ready;
  TreeHook by_round;
  TreeHook by_load;
  // Linked while the client is left out of the schedule because its next lane cannot be loaded yet.
  ListHook suspended;
  FairnessMeter::Account account;

  std::uint64_t key() const { return fresh ? 0 : round + 1; }
};

}  // namespace fairlane::core
