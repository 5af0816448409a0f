// The standard health service. gRPC's own implementation uses the callback API, whose threads would take
// network work away from ours and can be neither sized nor pinned.
#include <algorithm>

#include <fmt/core.h>
#include <grpc/health/v1/health.pb.h>

#include "server/frontend/grpc/calls/unary_call.hpp"

namespace fairlane::frontend {
namespace {

using grpc::health::v1::HealthCheckRequest;
using grpc::health::v1::HealthCheckResponse;

Result<std::string> decode_service(const Rope& bytes) {
  // Anybody may send one.
  constexpr std::size_t max_bytes = 4096;
  if (bytes.size() > max_bytes)
    return Refusal{Reason::request_too_large, "the HealthCheckRequest is larger than 4 KiB"};
  HealthCheckRequest request;
  if (request.ParseFromString(std::string(Joined().of(bytes)))) return request.service();
  return Refusal{Reason::malformed_request, "malformed HealthCheckRequest: it is not valid protobuf"};
}

// The empty name stands for the whole server.
bool is_served(std::string_view service) {
  return service.empty() || std::ranges::find(methods(), service, &Method::service) != methods().end();
}

Frame encode_status(HealthCheckResponse::ServingStatus status) {
  HealthCheckResponse response;
  response.set_status(status);
  return Frame(response.SerializeAsString());
}

void serve_check(UnaryCall& call, const Rope& request, const Frame::Owner&) {
  const Result<std::string> service = decode_service(request);
  if (!service.ok()) return call.reject(service.refusal());
  if (!is_served(*service))
    return call.reject({Reason::unknown_service, fmt::format("service {} is unknown", quote(*service))});
  call.reply(encode_status(call.registry().serving() ? HealthCheckResponse::SERVING
                                                     : HealthCheckResponse::NOT_SERVING));
}

class WatchCall final : public Call {
 public:
  using Call::Call;

 private:
  void handle(const Rope& request, const Frame::Owner&) override {
    const Result<std::string> service = decode_service(request);
    const Lock held = lock();
    if (!service.ok()) return end(held, service.refusal());
    status_ = is_served(*service) ? HealthCheckResponse::SERVING : HealthCheckResponse::SERVICE_UNKNOWN;
  }

  void handle_shutdown() override {
    const Lock held = lock();
    if (status_ == HealthCheckResponse::SERVING) status_ = HealthCheckResponse::NOT_SERVING;
    end(held, shutting_down());
  }

  void handle_end_of_requests() override {
    end(lock(), Refusal{Reason::malformed_request, "the call has no request"});
  }
  bool wants_request() const override { return status_ == HealthCheckResponse::UNKNOWN; }
  bool answers_due() const override { return false; }

  std::optional<Frame> take_response() override {
    if (std::exchange(reported_, status_) == status_) return std::nullopt;
    return encode_status(status_);
  }

  HealthCheckResponse::ServingStatus status_ = HealthCheckResponse::UNKNOWN;
  HealthCheckResponse::ServingStatus reported_ = HealthCheckResponse::UNKNOWN;
};

}  // namespace

std::vector<Method> health_methods() {
  // Probes cannot send an identity, and a broker that is busy must not be taken for dead.
  return {{"/grpc.health.v1.Health/Check", unary(serve_check), Method::Callers::anybody},
          {"/grpc.health.v1.Health/Watch", make_call<WatchCall>, Method::Callers::clients,
           Purpose::watch_health}};
}

}  // namespace fairlane::frontend
