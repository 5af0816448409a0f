// Locate, and the service Cluster.
#include "server/frontend/grpc/calls/queue_pages.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/admin/cluster.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::frontend {
namespace {

void serve_locate(UnaryCall& call, const v1::LocateRequest& request) {
  service::locate(call.context(), request.queue(), request.source(),
                  call.answer<std::string>([](const std::string& address) {
                    v1::LocateResponse response;
                    response.set_address(address);
                    return response;
                  }));
}

Frame encode_cluster(const ClusterDescription& cluster) {
  v1::GetClusterResponse head;
  head.set_broker(cluster.broker);
  head.set_etcd_fault(cluster.etcd_fault);
  for (const BrokerInfo& broker : cluster.brokers) {
    v1::BrokerInfo& out = *head.add_brokers();
    out.set_name(broker.name);
    out.set_address(broker.address);
    out.set_up(broker.up);
    out.set_draining(broker.draining);
    out.set_partitions(broker.partitions);
  }
  return encode_page(std::move(head), cluster.page,
                     [](const QueueDescription& queue, v1::GetClusterResponse& out) {
                       wire::encode(queue.name, queue.placements, *out.mutable_placements());
                     });
}

void serve_get_cluster(UnaryCall& call, const v1::GetClusterRequest& request) {
  service::get_cluster(call.context(), request.queue(), {request.page_size(), request.page_token()},
                       call.answer<ClusterDescription>(encode_cluster));
}

void serve_move_queue(UnaryCall& call, const v1::MoveQueueRequest& request) {
  const auto partition = request.has_partition() ? std::optional(request.partition()) : std::nullopt;
  service::move_queue(call.context(), request.queue(), partition, request.broker(),
                      call.answer<std::vector<Placement>>(
                          [queue = request.queue(), partition](const std::vector<Placement>& placements) {
                            v1::MoveQueueResponse response;
                            partition ? wire::encode(queue, *partition, placements[*partition],
                                                     *response.add_placements())
                                      : wire::encode(queue, placements, *response.mutable_placements());
                            return response;
                          }));
}

void serve_drain_broker(UnaryCall& call, const v1::DrainBrokerRequest& request) {
  service::drain_broker(call.context(), request.broker(), !request.cancel(), call.answer_empty());
}

void serve_forget_broker(UnaryCall& call, const v1::ForgetBrokerRequest& request) {
  service::forget_broker(call.context(), request.broker(), request.abandon_messages(), call.answer_empty());
}

// A member's calls of Peer never come here: member_calls.cpp serves them.
void refuse_client(UnaryCall& call, const Rope&, const Frame::Owner&) { call.reject(not_a_member()); }

}  // namespace

std::vector<Method> cluster_methods() {
  return {{"/fairlane.v1.Broker/Locate", unary(serve_locate)},
          {"/fairlane.v1.Cluster/GetCluster", unary(serve_get_cluster)},
          {"/fairlane.v1.Cluster/MoveQueue", unary(serve_move_queue)},
          {"/fairlane.v1.Cluster/DrainBroker", unary(serve_drain_broker)},
          {"/fairlane.v1.Cluster/ForgetBroker", unary(serve_forget_broker)},
          {"/fairlane.cluster.v1.Peer/Inspect", unary(refuse_client), Method::Callers::members},
          {"/fairlane.cluster.v1.Peer/Fetch", unary(refuse_client), Method::Callers::members}};
}

}  // namespace fairlane::frontend
