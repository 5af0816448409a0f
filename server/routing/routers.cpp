#include "server/routing/routers.hpp"

#include "server/routing/batches.hpp"
#include "server/routing/router.hpp"

namespace fairlane::routing {
namespace {

constexpr std::chrono::milliseconds time_for_last_legs{300};

}  // namespace

struct alignas(128) Routers::Seat {
  LoopRef loop;
  // For the loop's tasks.
  Router* router = nullptr;
  Router::Counts counts;
};

Routers::Routers(cluster::Cluster& cluster, const std::vector<LoopRef>& loops) : cluster_(cluster) {
  for (const LoopRef& loop : loops) seats_.emplace_back(std::make_unique<Seat>())->loop = loop;
}

Routers::~Routers() = default;

std::unique_ptr<frontend::Reception> Routers::attach(std::size_t index, frontend::Worker& worker) {
  Seat& seat = *seats_[index];
  auto router = std::make_unique<Router>(cluster_, seat.loop, worker, seat.counts);
  seat.router = router.get();
  return router;
}

void Routers::stop() {
  const model::Time deadline = std::chrono::steady_clock::now() + time_for_last_legs;
  for (const auto& seat : seats_) seat->loop->post([&seat, deadline] { seat->router->stop(deadline); });
}

void Routers::describe(metrics::ClusterInfo& info) const {
  for (const auto& seat : seats_) {
    info.forwarded_calls += seat->counts.calls;
    info.forwarded_requests += seat->counts.requests;
  }
}

std::shared_ptr<const model::QueueConfig> Routers::config_of(std::string_view queue) const {
  const cluster::RecordRef record = cluster_.map()->find(queue);
  if (!record) return nullptr;
  return {record, &record->config};
}

void Routers::send(const std::string& queue, const std::string& client, const core::Publication& publication,
                   core::Publisher::WhenFull when_full, Done done) {
  Seat& seat = *seats_[next_++ % seats_.size()];
  seat.loop->post([&seat, client, request = encode_request(queue, publication), when_full,
                   group = publication.only_group, done = std::move(done)]() mutable {
    seat.router->publish(client, std::move(request), when_full, group, std::move(done));
  });
}

}  // namespace fairlane::routing
