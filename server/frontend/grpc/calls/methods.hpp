// The RPCs that the broker serves.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <string_view>

#include "server/frontend/grpc/calls/call.hpp"

namespace fairlane::frontend {

std::shared_ptr<Call> publish_call(Call::Setup setup);
std::shared_ptr<Call> publish_stream_call(Call::Setup setup);
std::shared_ptr<Call> consume_call(Call::Setup setup);
std::shared_ptr<Call> pull_call(Call::Setup setup);
std::shared_ptr<Call> settle_call(Call::Setup setup);
std::shared_ptr<Call> create_queue_call(Call::Setup setup);
std::shared_ptr<Call> get_queue_call(Call::Setup setup);
std::shared_ptr<Call> list_queues_call(Call::Setup setup);
std::shared_ptr<Call> delete_queue_call(Call::Setup setup);
std::shared_ptr<Call> update_queue_call(Call::Setup setup);
std::shared_ptr<Call> purge_call(Call::Setup setup);
std::shared_ptr<Call> peek_call(Call::Setup setup);
std::shared_ptr<Call> list_clients_call(Call::Setup setup);
std::shared_ptr<Call> list_sources_call(Call::Setup setup);
std::shared_ptr<Call> list_consumers_call(Call::Setup setup);
std::shared_ptr<Call> resume_source_call(Call::Setup setup);
std::shared_ptr<Call> redrive_call(Call::Setup setup);
std::shared_ptr<Call> get_stats_call(Call::Setup setup);
// What a single broker makes of the calls for a cluster.
std::shared_ptr<Call> locate_call(Call::Setup setup);
std::shared_ptr<Call> no_cluster_call(Call::Setup setup);
std::shared_ptr<Call> members_only_call(Call::Setup setup);
std::shared_ptr<Call> health_check_call(Call::Setup setup);
std::shared_ptr<Call> health_watch_call(Call::Setup setup);
std::shared_ptr<Call> reflection_call(Call::Setup setup);
std::shared_ptr<Call> reflection_alpha_call(Call::Setup setup);

struct Method {
  const char* path;
  std::shared_ptr<Call> (*create)(Call::Setup);

  constexpr std::string_view service() const { return std::string_view(path).substr(1, slash() - 1); }
  constexpr std::string_view rpc() const { return std::string_view(path).substr(slash() + 1); }

 private:
  constexpr std::size_t slash() const { return std::string_view(path).rfind('/'); }
};

// The methods of one service stand together.
inline constexpr auto methods = std::to_array<Method>({
    {"/fairlane.v1.Broker/Publish", publish_call},
    {"/fairlane.v1.Broker/PublishStream", publish_stream_call},
    {"/fairlane.v1.Broker/Consume", consume_call},
    {"/fairlane.v1.Broker/Pull", pull_call},
    {"/fairlane.v1.Broker/Settle", settle_call},
    {"/fairlane.v1.Broker/Locate", locate_call},
    {"/fairlane.v1.Admin/CreateQueue", create_queue_call},
    {"/fairlane.v1.Admin/GetQueue", get_queue_call},
    {"/fairlane.v1.Admin/ListQueues", list_queues_call},
    {"/fairlane.v1.Admin/DeleteQueue", delete_queue_call},
    {"/fairlane.v1.Admin/UpdateQueue", update_queue_call},
    {"/fairlane.v1.Admin/Purge", purge_call},
    {"/fairlane.v1.Admin/Peek", peek_call},
    {"/fairlane.v1.Admin/ListClients", list_clients_call},
    {"/fairlane.v1.Admin/ListSources", list_sources_call},
    {"/fairlane.v1.Admin/ListConsumers", list_consumers_call},
    {"/fairlane.v1.Admin/ResumeSource", resume_source_call},
    {"/fairlane.v1.Admin/Redrive", redrive_call},
    {"/fairlane.v1.Admin/GetStats", get_stats_call},
    {"/fairlane.v1.Cluster/GetCluster", no_cluster_call},
    {"/fairlane.v1.Cluster/MoveQueue", no_cluster_call},
    {"/fairlane.v1.Cluster/DrainBroker", no_cluster_call},
    {"/fairlane.v1.Cluster/ForgetBroker", no_cluster_call},
    {"/fairlane.cluster.v1.Peer/Inspect", members_only_call},
    {"/fairlane.cluster.v1.Peer/Fetch", members_only_call},
    {"/grpc.health.v1.Health/Check", health_check_call},
    {"/grpc.health.v1.Health/Watch", health_watch_call},
    {"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", reflection_call},
    {"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", reflection_alpha_call},
});

// It has to exist.
consteval const Method& method_named(std::string_view rpc) {
  return *std::ranges::find(methods, rpc, &Method::rpc);
}

// Makes the calls of a transport thread in a cluster.
class Reception {
 public:
  virtual ~Reception() = default;
  virtual std::shared_ptr<Call> receive(const Method& method, Call::Setup setup,
                                        std::optional<std::string_view> forwarding) = 0;
};

}  // namespace fairlane::frontend
