// The calls for a cluster, on a broker that is in none.
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::frontend {
namespace {

class LocateHereCall final : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 private:
  void serve(std::string_view bytes) override {
    v1::LocateRequest request;
    if (rejects(parse(bytes, request)) || rejects(model::check_name("queue", request.queue())) ||
        rejects(permit(access::Right::see, request.queue())))
      return;
    reply("");
  }
};

class RefusedCall final : public UnaryCall {
 public:
  RefusedCall(Setup setup, model::Refusal why) : UnaryCall(std::move(setup)), why_(std::move(why)) {}

 private:
  void serve(std::string_view) override { reject(why_); }

  const model::Refusal why_;
};

}  // namespace

std::shared_ptr<Call> locate_call(Call::Setup setup) {
  return std::make_shared<LocateHereCall>(std::move(setup));
}

std::shared_ptr<Call> no_cluster_call(Call::Setup setup) {
  return std::make_shared<RefusedCall>(
      std::move(setup),
      model::Refusal{model::Reason::conflict, "this broker is not in a cluster: it runs without --etcd"});
}

std::shared_ptr<Call> members_only_call(Call::Setup setup) {
  return std::make_shared<RefusedCall>(std::move(setup), not_a_member());
}

}  // namespace fairlane::frontend
