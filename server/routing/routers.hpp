#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "server/frontend/grpc/calls/methods.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/routing/loop.hpp"
#include "server/runtime/forwarder.hpp"

namespace fairlane::cluster {
class Cluster;
}

namespace fairlane::routing {

// The routers of all transport threads. Any thread may use it.
class Routers final : public runtime::Forwarder {
 public:
  Routers(cluster::Cluster& cluster, const std::vector<LoopRef>& loops);
  ~Routers() override;

  // For the thread of that loop, before it runs any task. It keeps the result until it ends.
  std::unique_ptr<frontend::Reception> attach(std::size_t index, frontend::Worker& worker);
  // Once the server has ended its calls.
  void stop();
  void describe(metrics::ClusterInfo& info) const;

  std::shared_ptr<const model::QueueConfig> config_of(std::string_view queue) const override;
  void send(const std::string& queue, const std::string& client, const core::Publication& publication,
            core::Publisher::WhenFull when_full, Done done) override;

 private:
  struct Seat;

  cluster::Cluster& cluster_;
  std::vector<std::unique_ptr<Seat>> seats_;
  std::atomic<std::size_t> next_{0};
};

}  // namespace fairlane::routing
