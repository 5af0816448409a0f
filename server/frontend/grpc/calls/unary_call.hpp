#pragma once

#include <string>

#include "server/frontend/grpc/calls/call.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::frontend {

// One request, and one answer that may come from any thread.
class UnaryCall final : public Call {
 public:
  // It runs on the transport thread, and leads to reply() or reject().
  using Handler = std::function<void(UnaryCall& call, const Rope& request, const Frame::Owner& owner)>;

  UnaryCall(CallSetup setup, Handler handler) : Call(std::move(setup)), handler_(std::move(handler)) {}

  // Only the first of these counts.
  void reply(Frame response);
  void reply(const google::protobuf::Message& response) { reply(Frame(response.SerializeAsString())); }
  void reject(Refusal refusal);

  // A callback for the service, which replies with encode(value).
  template <class T, class Encode>
  service::Done<T> answer(Encode encode) {
    return [self = share(this), encode = std::move(encode)](Result<T> result) {
      result.ok() ? self->reply(encode(std::move(*result))) : self->reject(std::move(result.refusal()));
    };
  }
  service::Done<service::Nothing> answer_empty() {
    return answer<service::Nothing>([](service::Nothing) { return Frame(); });
  }

 private:
  void handle(const Rope& request, const Frame::Owner& owner) override;
  void handle_end_of_requests() override;
  void handle_shutdown() override;
  bool wants_request() const override { return !serving_; }
  bool answers_due() const override { return false; }
  std::optional<Frame> take_response() override { return std::exchange(response_, std::nullopt); }

  const Handler handler_;
  // Under the lock.
  bool serving_ = false;
  std::optional<Frame> response_;
};

// Method::create for a handler.
inline auto unary(UnaryCall::Handler handler) {
  return [handler = std::move(handler)](CallSetup setup) -> std::shared_ptr<Call> {
    return std::make_shared<UnaryCall>(std::move(setup), handler);
  };
}

// The same for a request that protobuf parses.
template <class Request>
auto unary(void (*serve)(UnaryCall&, const Request&)) {
  return unary([serve](UnaryCall& call, const Rope& bytes, const Frame::Owner&) {
    Request request;
    if (auto refusal = wire::parse(Joined().of(bytes), request)) return call.reject(std::move(*refusal));
    serve(call, request);
  });
}

}  // namespace fairlane::frontend
