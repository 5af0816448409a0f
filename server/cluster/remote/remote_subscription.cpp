#include "server/cluster/remote/remote_partition.hpp"
#include "server/wire/consume_requests.hpp"

namespace fairlane::cluster {
namespace {

// A Consume call. broker_fields.hpp describes how it parts.
class RemoteSubscription final : public service::PartitionSubscription,
                                 public std::enable_shared_from_this<RemoteSubscription> {
 public:
  RemoteSubscription(RemoteHost& host, std::shared_ptr<model::ConsumeListener> listener,
                     service::Finished ended)
      : host_(host), listener_(std::move(listener)), ended_(std::move(ended)) {}

  void start(service::Context& context, const RemoteHost::Target& target,
             const model::Subscription& subscription) {
    const auto self = shared_from_this();
    // Before its call, so that it is cancelled first, and the last acks still get there.
    context.track(self);
    call_ = host_.call(context, target, "/fairlane.v1.Broker/Consume",
                       {.headers = std::bind_front(&RemoteSubscription::answered, self),
                        .response = std::bind_front(&RemoteSubscription::receive, self),
                        .room = [self] { self->listener_->flush(); },
                        .end = ended_});
    wire::ConsumeRequest request;
    request.subscribe = {std::string(model::queue_of(target.partition.name)), subscription};
    if (subscription.tag_limit != model::no_tag_limit) request.settlement.tag_limit = subscription.tag_limit;
    send(request);
  }

  void settle(model::Settlement settlement) override { send({.settlement = std::move(settlement)}); }
  bool has_room() const override { return call_->has_room(); }
  void resume() override { call_->read(); }

  void stop() override {
    stage_ = Stage::stopping;
    send({.parting = wire::Parting::undecided});
  }

  void leave(model::Departure departure) override {
    if (departure == model::Departure::graceful) return call_->half_close();
    send({.parting = wire::Parting::lost});
    cancel();
    ended_(std::nullopt);
  }

  // Only the owner knows what is unacked, and it revokes that for a consumer that stops.
  void shut_down() override { stop(); }
  bool subscribed() const override { return subscribed_; }

  void cancel() override {
    if (std::exchange(stage_, Stage::cancelled) != Stage::cancelled) host_.let_finish(call_);
  }
  bool finished() const override { return stage_ == Stage::cancelled; }

 private:
  enum class Stage : std::uint8_t { consuming, stopping, cancelled };

  void send(const wire::ConsumeRequest& request) { host_.send(*call_, model::Frame(wire::encode(request))); }

  void answered(const wire::Metadata& headers) {
    subscribed_ = true;
    listener_->notify(wire::decode_subscribed(headers));
    listener_->flush();
  }

  void receive(model::Frame response) {
    const auto flow = wire::decode_consume_response(std::move(response), *listener_);
    // The protocol does not mark the owner's last revocations. Those that are still to come precede the end
    // of the call.
    if (stage_ == Stage::stopping) listener_->notify(model::notice::Stopped());
    listener_->flush();
    if (flow == model::ConsumeListener::Flow::open) call_->read();
  }

  RemoteHost& host_;
  const std::shared_ptr<model::ConsumeListener> listener_;
  const service::Finished ended_;
  ForwardedCallRef call_;
  Stage stage_ = Stage::consuming;
  bool subscribed_ = false;
};

}  // namespace

std::shared_ptr<service::PartitionSubscription> subscribe_remotely(
    RemoteHost& host, service::Context& context, const RemoteHost::Target& target,
    const model::Subscription& subscription, std::shared_ptr<model::ConsumeListener> listener,
    service::Finished ended) {
  auto remote = std::make_shared<RemoteSubscription>(host, std::move(listener), std::move(ended));
  remote->start(context, target, subscription);
  return remote;
}

}  // namespace fairlane::cluster
