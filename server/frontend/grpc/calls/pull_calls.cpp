// Pull and Settle.
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/consume/pull.hpp"
#include "server/wire/consume_requests.hpp"

namespace fairlane::frontend {
namespace {

void serve_pull(UnaryCall& call, const Rope& bytes, const Frame::Owner&) {
  Result<PullRequest> request = wire::decode_pull_request(Joined().of(bytes));
  if (!request.ok()) return call.reject(std::move(request.refusal()));
  service::pull(call.context(), std::move(*request),
                call.answer<Pulled>([](const Pulled& pulled) { return wire::encode(pulled); }));
}

void serve_settle(UnaryCall& call, const Rope& bytes, const Frame::Owner&) {
  Result<SettleRequest> request =
      wire::decode_settle_request(Joined().of(bytes), call.settings().max_tag_ranges);
  if (!request.ok()) return call.reject(std::move(request.refusal()));
  service::settle(call.context(), std::move(*request), call.answer<Settled>([](const Settled& settled) {
    v1::SettleResponse response;
    response.set_acked_messages(settled.acked);
    response.set_held_messages(settled.held);
    return response;
  }));
}

}  // namespace

std::vector<Method> pull_methods() {
  using enum Method::Callers;
  return {{"/fairlane.v1.Broker/Pull", unary(serve_pull), clients_and_members, Purpose::consume},
          {"/fairlane.v1.Broker/Settle", unary(serve_settle), clients_and_members, Purpose::administer,
           Method::Acks::only}};
}

}  // namespace fairlane::frontend
