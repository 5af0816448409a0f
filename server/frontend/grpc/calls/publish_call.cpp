// Publish and PublishStream.
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/publish/publish.hpp"
#include "server/service/publish/publish_stream.hpp"
#include "server/wire/publish_messages.hpp"

namespace fairlane::frontend {
namespace {

void serve_publish(UnaryCall& call, const Rope& bytes, const Frame::Owner& owner) {
  const auto publish = [&](const PublishRequestRef& request) {
    service::publish(call.context(), request, call.answer<PublishTotals>([](const PublishTotals& totals) {
      return wire::encode(totals);
    }));
  };
  if (auto refusal = call.scan(bytes, owner, publish)) call.reject(std::move(*refusal));
}

class PublishStreamCall final : public Call {
 public:
  using Call::Call;

 private:
  void handle(const Rope& bytes, const Frame::Owner& owner) override {
    if (!stream_) {
      auto opened = service::PublishStream::open(context(), [weak = std::weak_ptr(share(this))] {
        if (const auto self = weak.lock()) self->pump(self->refresh());
      });
      const Lock held = lock();
      stream_ = std::move(opened);
    }
    const auto send = [this](const PublishRequestRef& request) { stream_->send(request); };
    if (auto refusal = passes_on(bytes, owner) ? std::nullopt : scan(bytes, owner, send))
      return finish(std::move(refusal));
    refresh();
  }

  // The owner of a queue checks the messages, so a broker that only forwards them need not read them.
  bool passes_on(const Rope& bytes, const Frame::Owner& owner) {
    bool passed = false;
    if (stream_->only_forwards())
      scan(
          bytes, owner, [&](const PublishRequestRef& request) { passed = stream_->try_pass_on(request); },
          wire::PublishScanner::Depth::head);
    return passed;
  }

  void handle_end_of_requests() override { finish(std::nullopt); }
  void handle_bad_request(Refusal refusal) override { finish(std::move(refusal)); }
  void handle_shutdown() override { finish(shutting_down()); }

  void finish(Outcome outcome) {
    if (!stream_) return end(lock(), std::move(outcome));
    stream_->finish(std::move(outcome));
    refresh();
  }

  Lock refresh() {
    Lock held = lock();
    state_ = stream_->state();
    if (state_.outcome) end(held, *state_.outcome);
    return held;
  }

  bool wants_request() const override { return state_.has_room; }
  bool answers_due() const override { return false; }

  std::optional<Frame> take_response() override {
    // Any other client may take each response for the confirmation of a request.
    const bool progressed =
        caller().sparse_sequences && state_.confirmed.partly_stored != reported_.partly_stored;
    if (state_.confirmed.requests == reported_.requests && !progressed) return std::nullopt;
    reported_ = state_.confirmed;
    return wire::encode(reported_);
  }

  // Under the lock. Only the transport thread sets the stream.
  std::shared_ptr<service::PublishStream> stream_;
  service::PublishStream::State state_;
  PublishTotals reported_;
};

}  // namespace

std::vector<Method> publish_methods() {
  using enum Method::Callers;
  return {{"/fairlane.v1.Broker/Publish", unary(serve_publish), clients_and_members, Purpose::publish},
          {"/fairlane.v1.Broker/PublishStream", make_call<PublishStreamCall>, clients_and_members,
           Purpose::publish}};
}

}  // namespace fairlane::frontend
