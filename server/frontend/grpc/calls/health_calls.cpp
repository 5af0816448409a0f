// The standard health service. gRPC's own implementation uses the callback API, whose threads would take
// network work away from ours and can be neither sized nor pinned.
#include <algorithm>

#include <fmt/core.h>
#include <grpc/health/v1/health.pb.h>

#include "common/text.hpp"
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"

namespace fairlane::frontend {
namespace {

using grpc::health::v1::HealthCheckRequest;
using grpc::health::v1::HealthCheckResponse;

model::Result<std::string> decode_service(std::string_view bytes) {
  // Anybody may send one.
  constexpr std::size_t max_bytes = 4096;
  if (bytes.size() > max_bytes)
    return model::Refusal{model::Reason::request_too_large, "the HealthCheckRequest is larger than 4 KiB"};
  HealthCheckRequest request;
  if (request.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return request.service();
  return model::Refusal{model::Reason::malformed_request,
                        "malformed HealthCheckRequest: it is not valid protobuf"};
}

// The empty name stands for the whole server.
bool is_served(std::string_view service) {
  return service.empty() || std::any_of(methods.begin(), methods.end(),
                                        [&](const Method& method) { return method.service() == service; });
}

std::string encode(HealthCheckResponse::ServingStatus status) {
  HealthCheckResponse response;
  response.set_status(status);
  return response.SerializeAsString();
}

class CheckCall final : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

  // It needs no identity, which probes cannot send, and is outside the limits on streams: a broker that is
  // busy must not be taken for dead.
  void start() override { pump(lock()); }

 private:
  void serve(std::string_view request) override {
    const auto decoded = decode_service(request);
    const std::string* service = value_or_reject(decoded);
    if (service == nullptr) return;
    if (!is_served(*service)) {
      return reject({model::Reason::unknown_service, fmt::format("service {} is unknown", quote(*service))});
    }
    reply(
        encode(worker_.registry.serving() ? HealthCheckResponse::SERVING : HealthCheckResponse::NOT_SERVING));
  }
};

class WatchCall final : public Call {
 public:
  using Call::Call;

  void shut_down() override {
    Lock held = lock();
    if (known_) update_ = HealthCheckResponse::NOT_SERVING;
    end(held, model::shutting_down());
    pump(std::move(held));
  }

 private:
  void handle(const Rope& request, const Frame::Owner&) override {
    const auto decoded = decode_service(Joined().of(request));
    if (const auto* refusal = std::get_if<model::Refusal>(&decoded)) return refuse_call(*refusal);
    const Lock held = lock();
    watching_ = true;
    known_ = is_served(std::get<std::string>(decoded));
    if (!ending(held)) update_ = known_ ? HealthCheckResponse::SERVING : HealthCheckResponse::SERVICE_UNKNOWN;
  }

  void handle_end_of_requests() override {
    refuse_call({model::Reason::malformed_request, "the call has no request"});
  }
  bool wants_request() const override { return !watching_; }
  bool answers_due() const override { return false; }

  std::optional<Frame> take_response() override {
    if (!update_) return std::nullopt;
    return Frame(encode(*std::exchange(update_, std::nullopt)));
  }

  std::optional<HealthCheckResponse::ServingStatus> update_;
  bool watching_ = false;
  bool known_ = false;
};

}  // namespace

std::shared_ptr<Call> health_check_call(Call::Setup setup) {
  return std::make_shared<CheckCall>(std::move(setup));
}
std::shared_ptr<Call> health_watch_call(Call::Setup setup) {
  return std::make_shared<WatchCall>(std::move(setup));
}

}  // namespace fairlane::frontend
