// Locate, and the service Cluster.
#include "server/cluster/records/broker_rules.hpp"
#include "server/cluster/records/placement_policy.hpp"
#include "server/routing/batches.hpp"
#include "server/routing/inspector.hpp"

namespace fairlane::routing {
namespace {

// Only the pattern "*" covers this name.
constexpr std::string_view every_queue = "*";

class LocateCall final : public RoutedRequest<v1::LocateRequest> {
 public:
  using RoutedRequest::RoutedRequest;

 private:
  void route() override {
    using access::Right;
    const bool works =
        !check_right(Right::publish, request_.queue()) || !check_right(Right::consume, request_.queue());
    resolve(Right::see, request_.queue(), works ? Missing::create : Missing::refuse,
            [this](const RecordRef& record) {
              v1::LocateResponse response;
              if (record->config.partitions > 1 && request_.source().empty()) return reply(response);
              const cluster::v1::Partition& partition =
                  record->partitions[partition_of(client(), request_.source(), record->config.partitions)];
              // A client that went to the old owner now would be forwarded from there for good.
              if (partition.handover() && outwaits(model::moved(request_.queue()), [this] { route(); }))
                return;
              const cluster::Map& map = *router_.map();
              const auto owner = map.members.find(partition.owner());
              if (owner != map.members.end() && owner->first != router_.cluster.name() &&
                  map.up.contains(owner->first))
                response.set_address(owner->second.address());
              reply(response);
            });
  }
};

class GetClusterCall final : public RoutedRequest<v1::GetClusterRequest, Inspector> {
 public:
  using RoutedRequest::RoutedRequest;

 private:
  void route() override {
    if (refuses(page_.read(request_.page_size(), request_.page_token()))) return;
    refresh([this] {
      if (request_.queue().empty()) return send(records_on(page_, access::Right::see));
      resolve(access::Right::see, request_.queue(), Missing::refuse,
              [this](const RecordRef& record) { send({record}); });
    });
  }

  void send(const std::vector<RecordRef>& records) {
    const cluster::Map& map = *router_.map();
    v1::GetClusterResponse head;
    head.set_broker(router_.cluster.name());
    head.set_etcd_fault(router_.cluster.etcd_fault());
    for (const auto& [name, member] : map.members) {
      v1::BrokerInfo& broker = *head.add_brokers();
      broker.set_name(name);
      broker.set_address(member.address());
      broker.set_up(map.up.contains(name));
      broker.set_draining(member.draining());
      broker.set_partitions(cluster::partitions_of(map, name));
    }
    const auto add = [&](std::size_t i, v1::GetClusterResponse& out) {
      describe_placements(*records[i], *out.mutable_placements());
      return records[i]->config.name;
    };
    reply(Frame(head.SerializeAsString() +
                frontend::QueuePage::fill<v1::GetClusterResponse>(std::min(records.size(), page_.size),
                                                                  records.size() > page_.size, add)));
  }

  frontend::QueuePage page_;
};

class MoveQueueCall final : public RoutedRequest<v1::MoveQueueRequest> {
 public:
  using RoutedRequest::RoutedRequest;

 private:
  void route() override {
    const auto partition = request_.has_partition() ? std::optional(request_.partition()) : std::nullopt;
    resolve(access::Right::administer, request_.queue(), Missing::refuse,
            [this, partition](const RecordRef& before) {
              change(
                  [request = request_, partition](cluster::Change& change) {
                    return cluster::begin_move(change, request.queue(), partition, request.broker());
                  },
                  [this, partition, before] {
                    const RecordRef record = latest(*before);
                    if (!record) return finish(model::deleted(request_.queue()));
                    v1::MoveQueueResponse response;
                    partition ? describe_placement(*record, *partition, *response.add_placements())
                              : describe_placements(*record, *response.mutable_placements());
                    reply(response);
                  });
            });
  }
};

class DrainBrokerCall final : public RoutedRequest<v1::DrainBrokerRequest> {
 public:
  using RoutedRequest::RoutedRequest;

 private:
  void route() override {
    if (refuses(permit(access::Right::administer, every_queue))) return;
    change(
        [request = request_](cluster::Change& change) {
          return cluster::set_draining(change, request.broker(), !request.cancel());
        },
        [this] { reply(Frame()); });
  }
};

class ForgetBrokerCall final : public RoutedRequest<v1::ForgetBrokerRequest> {
 public:
  using RoutedRequest::RoutedRequest;

 private:
  void route() override {
    if (refuses(permit(access::Right::administer, every_queue))) return;
    change(
        [request = request_](cluster::Change& change) {
          return cluster::forget_broker(change, request.broker(), request.abandon_messages());
        },
        [this] { reply(Frame()); });
  }
};

}  // namespace

CallRef route_locate(Router& router, Setup setup) {
  return std::make_shared<LocateCall>(router, std::move(setup));
}
CallRef route_get_cluster(Router& router, Setup setup) {
  return std::make_shared<GetClusterCall>(router, std::move(setup));
}
CallRef route_move_queue(Router& router, Setup setup) {
  return std::make_shared<MoveQueueCall>(router, std::move(setup));
}
CallRef route_drain_broker(Router& router, Setup setup) {
  return std::make_shared<DrainBrokerCall>(router, std::move(setup));
}
CallRef route_forget_broker(Router& router, Setup setup) {
  return std::make_shared<ForgetBrokerCall>(router, std::move(setup));
}

}  // namespace fairlane::routing
