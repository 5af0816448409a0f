#include "server/app/take_snapshot.hpp"

#include <future>

#include "server/frontend/grpc/calls/methods.hpp"
#include "server/logging/log.hpp"
#include "server/runtime/command_sender.hpp"
#include "server/runtime/shard.hpp"
#include "server/service/catalog/queue_configs.hpp"

namespace fairlane {
namespace {

std::uint64_t value_of(model::Limit limit, runtime::Broker& broker, const net::Connections& open) {
  using enum model::Limit;
  const config::Settings& settings = broker.settings();
  switch (limit) {
    case message_bytes:
      return settings.max_message_bytes;
    case request_bytes:
      return settings.max_request_bytes;
    case header_bytes:
      return settings.max_header_bytes;
    case name_bytes:
      return settings.max_name_bytes;
    case request_batches:
      return settings.max_request_batches;
    case tag_ranges:
      return settings.max_tag_ranges;
    case queues:
      return settings.max_queues;
    case queues_per_client:
      return settings.max_queues_per_client;
    case queue_bytes:
      return service::default_config(settings, "").max_bytes;
    case clients:
      return settings.max_clients;
    case sources:
      return settings.max_sources;
    case connections:
      return open.max_adopted;
    case connections_per_client:
      return open.max_adopted_per_client;
    case pending_connections:
      return open.max_pending;
    case streams:
      return settings.max_streams;
    case streams_per_client:
      return settings.max_streams_per_client;
    case producers:
      return settings.max_producers;
    case producers_per_client:
      return settings.max_producers_per_client;
    case memory:
      return broker.budget().memory_limit;
    case transit_memory:
      return open.max_transit_bytes;
  }
  return 0;
}

}  // namespace

metrics::Snapshot take_snapshot(runtime::Broker& broker, frontend::CallRegistry& calls) {
  metrics::Snapshot snapshot{.memory_limit = broker.budget().memory_limit,
                             .connections = calls.connections.count_open(),
                             .process = metrics::ProcessUsage::read()};
  const auto inspected = std::make_shared<std::promise<runtime::CommandSender::Inspection>>();
  auto inspection = inspected->get_future();
  const std::vector<runtime::QueueRef> queues = broker.list();
  runtime::CommandSender(broker).inspect(
      queues, model::Detail::clients,
      [inspected](runtime::CommandSender::Inspection seen) { inspected->set_value(std::move(seen)); });
  for (auto& queue : inspection.get()) {
    if (queue) snapshot.queues.push_back(std::move(*queue));
  }
  for (const runtime::QueueRef& queue : queues) {
    snapshot.locations.push_back(
        {queue->name, queue->shard.index(), queue->files->disk_bytes(), queue->files->fault() != nullptr});
  }
  const runtime::Disk::Stats disk = broker.disk_stats();
  snapshot.free_disk = disk.free_bytes;
  snapshot.disk_errors = disk.errors;
  snapshot.syncs = disk.syncs;
  for (const auto& shard : broker.shards()) {
    snapshot.shards.push_back({shard->place().numa_node, shard->binding().cpus, shard->binding().pinned});
  }
  for (const frontend::Method& method : frontend::methods()) {
    using enum frontend::Method::Callers;
    const bool needs_cluster = method.callers == members || method.service() == "fairlane.v1.Cluster";
    // Both versions of reflection have one name.
    if (method.callers == anybody || &frontend::method_named(method.rpc()) != &method ||
        (needs_cluster && !broker.in_cluster()))
      continue;
    snapshot.streams_by_rpc.emplace_back(method.rpc(), calls.open_calls(method.rpc()));
  }
  for (std::size_t i = 0; i < model::reason_names.size(); ++i) {
    snapshot.refusals_by_reason.emplace_back(model::reason_names[i],
                                             calls.refusals(static_cast<model::Reason>(i)));
  }
  const runtime::SharedBudget& budget = broker.budget();
  snapshot.memory_by_use = {{"messages", budget.messages},
                            {"bookkeeping", budget.bookkeeping},
                            {"calls", budget.calls},
                            {"transit", calls.connections.transit_bytes()}};
  for (std::size_t i = 0; i < model::limit_names.size(); ++i) {
    const auto limit = static_cast<model::Limit>(i);
    snapshot.limits.emplace_back(name_of(limit), value_of(limit, broker, calls.connections));
    snapshot.hits_by_limit.emplace_back(name_of(limit), budget.hits(limit));
  }
  snapshot.suppressed_log_lines = log::suppressed_lines();
  return snapshot;
}

}  // namespace fairlane
