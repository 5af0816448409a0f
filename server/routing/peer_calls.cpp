// The calls that only members make.
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/routing/inspection.hpp"
#include "server/routing/router.hpp"
#include "server/runtime/shard.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::routing {
namespace {

// The broker that asks has checked its client's rights.
class InspectCall final : public frontend::UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 private:
  void serve(std::string_view bytes) override {
    using runtime::CommandSender;
    cluster::v1::InspectRequest request;
    if (rejects(frontend::parse(bytes, request))) return;
    for (const auto& [name, epoch] : request.partitions()) {
      const model::Result<runtime::QueueRef> found = worker_.broker.find_partition(name, epoch);
      if (const auto* queue = std::get_if<runtime::QueueRef>(&found)) queues_.push_back(*queue);
      if (const auto* refusal = std::get_if<model::Refusal>(&found)) {
        cluster::v1::Inspection& out = (*response_.mutable_partitions())[name];
        note_refusal(*refusal, out);
        out.set_missing(worker_.broker.is_missing(name));
      }
    }
    worker_.port.inspect(
        queues_, request.with_clients() ? CommandSender::Detail::clients : CommandSender::Detail::totals,
        [self = share(this), with_clients = request.with_clients()](const CommandSender::Inspection& seen) {
          self->inspected(seen, with_clients);
        });
  }

  void inspected(const runtime::CommandSender::Inspection& seen, bool with_clients) {
    for (std::size_t i = 0; i < queues_.size(); ++i) {
      const std::string& name = queues_[i]->name;
      cluster::v1::Inspection& out = (*response_.mutable_partitions())[name];
      if (!seen[i]) {
        note_refusal(model::moved(name), out);
      } else if (!with_clients) {
        // The partitions of a queue have one config, which may be large, and it is taken from the first.
        frontend::encode_queue(model::number_of(name) == 0 ? *queues_[i]->config() : model::QueueConfig(),
                               *seen[i], *out.mutable_queue());
      } else {
        for (const model::GroupStats& group : seen[i]->groups) {
          cluster::v1::Service& service = *out.add_groups();
          frontend::encode_group(name, group, *service.mutable_stats());
          service.set_served(group.served);
        }
      }
    }
    reply(response_.SerializeAsString());
  }

  std::vector<runtime::QueueRef> queues_;
  cluster::v1::InspectResponse response_;
};

class FetchCall final : public frontend::UnaryCall {
 public:
  FetchCall(cluster::Cluster& cluster, Setup setup) : UnaryCall(std::move(setup)), cluster_(cluster) {}

 private:
  void serve(std::string_view bytes) override {
    cluster::v1::FetchRequest request;
    if (rejects(frontend::parse(bytes, request))) return;
    cluster_.fetch(std::move(request), [self = share(this)](const cluster::Cluster::Fetched& fetched) {
      if (const auto* response = self->value_or_reject(fetched)) self->reply(response->SerializeAsString());
    });
  }

  cluster::Cluster& cluster_;
};

}  // namespace

CallRef serve_inspect(Router&, Setup setup) { return std::make_shared<InspectCall>(std::move(setup)); }
CallRef serve_fetch(Router& router, Setup setup) {
  return std::make_shared<FetchCall>(router.cluster, std::move(setup));
}

}  // namespace fairlane::routing
