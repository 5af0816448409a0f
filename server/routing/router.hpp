#pragma once

#include <atomic>
#include <unordered_set>

#include "server/cluster/cluster.hpp"
#include "server/routing/calls.hpp"
#include "server/routing/loop.hpp"

namespace fairlane::routing {

// What one transport thread keeps for the calls of a cluster.
//
// A client's call is served by legs to the owners of its partitions, this broker included. A member's call is
// served here, as by a single broker.
class Router final : public frontend::Reception {
 public:
  struct Counts {
    std::atomic<std::uint64_t> calls{0};
    std::atomic<std::uint64_t> requests{0};
  };

  struct Target {
    std::string broker;
    // Empty for a call that is not about one partition.
    std::optional<frontend::PartitionTarget> target;
    // The broker acts on this turn first.
    std::uint64_t turn = 0;
  };

  Router(cluster::Cluster& member, LoopRef own_loop, frontend::Worker& worker, Counts& counts)
      : cluster(member), loop(std::move(own_loop)), worker_(worker), counts_(counts) {}

  CallRef receive(const frontend::Method& method, Setup setup,
                  std::optional<std::string_view> forwarding) override;

  const cluster::MapRef& map();
  // On behalf of `caller`.
  LegRef open(const Target& target, const frontend::Method& method, const frontend::Caller& caller,
              Leg::Events events);
  void send(Leg& leg, Frame request);
  // As Leg::let_finish(), for a bounded time.
  void let_finish(const LegRef& leg);

  // Publishes one encoded request as the broker's own work.
  void publish(const std::string& client, Frame request, core::Publisher::WhenFull when_full,
               std::optional<model::GroupNumber> only_group, runtime::Forwarder::Done done);
  // Gives the legs that are left a moment, breaks them off and closes the loop.
  void stop(model::Time deadline);

  cluster::Cluster& cluster;
  const LoopRef loop;

 private:
  CallRef serve_here(const frontend::Method& method, Setup setup, std::uint64_t turn);
  void let_go_at_turn(const CallRef& call, std::uint64_t turn, model::Time deadline);
  bool has_applied(std::uint64_t turn) const;
  LegRef dial(const Target& target, const frontend::Method& method, const frontend::Caller& caller);
  LegRef start(LegRef leg, Leg::Events events);

  frontend::Worker& worker_;
  Counts& counts_;
  cluster::MapRef map_;
  std::uint64_t map_version_ = 0;
  std::unordered_set<LegRef> legs_;
};

}  // namespace fairlane::routing
