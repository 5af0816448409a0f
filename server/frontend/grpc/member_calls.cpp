#include "server/frontend/grpc/member_calls.hpp"

#include "server/cluster/cluster.hpp"
#include "server/cluster/remote/reports.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/routing.hpp"

namespace fairlane::frontend {
namespace {

void speak_for(const cluster::v1::Forwarding& forwarding, Caller& caller) {
  caller.client = forwarding.client();
  caller.default_source = forwarding.source();
  caller.credentials = {.vouched_client = forwarding.client(), .internal = forwarding.internal()};
  caller.drop_when_silent = forwarding.drop_when_silent();
  caller.sparse_sequences = forwarding.sparse_sequences();
  if (forwarding.has_only_group()) caller.only_group = forwarding.only_group();
  caller.target = {forwarding.partition(), forwarding.epoch(), forwarding.turn()};
}

// The broker that asks has checked its client's rights.
void serve_inspect(UnaryCall& call, const cluster::v1::InspectRequest& request) {
  const std::vector<service::PartitionAddress> partitions = cluster::decode_inspection(request);
  const Detail detail = request.with_clients() ? Detail::clients : Detail::totals;
  const auto encode = [=](std::vector<PartitionReport> reports) {
    return cluster::encode_reports(partitions, detail, std::move(reports));
  };
  call.context()->worker.local.report(call.context(), partitions, detail, call.caller().target->revision,
                                      call.answer<std::vector<PartitionReport>>(encode));
}

void serve_fetch(cluster::Cluster& cluster, UnaryCall& call, const Rope& bytes, const Frame::Owner&) {
  cluster::v1::FetchRequest request;
  if (auto refusal = wire::parse(Joined().of(bytes), request)) return call.reject(std::move(*refusal));
  const auto done = call.answer<cluster::v1::FetchResponse>(
      [](const cluster::v1::FetchResponse& response) { return Frame(response.SerializeAsString()); });
  service::when_applied(call.context(), call.caller().target->revision,
                        [&cluster, request, done] { cluster.fetch(request, done); });
}

}  // namespace

std::shared_ptr<Call> member_call(cluster::Cluster& cluster, CallSetup setup, std::string_view forwarding) {
  using enum Method::Callers;
  const Method& method = setup.method;
  const std::optional<access::Digest>& token = setup.caller.credentials.token;
  cluster::v1::Forwarding forwarded;
  setup.caller.impostor = !token || !cluster.map()->has_member(*token) ||
                          wire::parse(forwarding, forwarded).has_value() || method.callers == clients;
  if (setup.caller.impostor) return method.create(std::move(setup));
  speak_for(forwarded, setup.caller);
  if (method.callers != members) return method.create(std::move(setup));
  if (method.rpc() == "Inspect") return unary(serve_inspect)(std::move(setup));
  return unary(std::bind_front(serve_fetch, std::ref(cluster)))(std::move(setup));
}

}  // namespace fairlane::frontend
