#include "server/cluster/remote/remote_partition.hpp"
#include "server/wire/publish_messages.hpp"

namespace fairlane::cluster {
namespace {

// A PublishStream call, or with WhenFull::refuse a Publish call.
class RemotePublisher final : public service::PartitionPublisher,
                              public std::enable_shared_from_this<RemotePublisher> {
 public:
  RemotePublisher(RemoteHost& host, service::WhenFull when_full, Listener listener)
      : host_(host), streams_(when_full == service::WhenFull::pause), listener_(std::move(listener)) {}

  void start(service::Context& context, const RemoteHost::Target& target) {
    const auto self = shared_from_this();
    const auto ended = [self, name = target.partition.name](const model::Outcome& outcome) {
      const model::Refusal refusal = outcome.value_or(model::moved(model::queue_of(name)));
      self->listener_(self->confirmed_, &refusal);
    };
    call_ = host_.call(context, target,
                       streams_ ? "/fairlane.v1.Broker/PublishStream" : "/fairlane.v1.Broker/Publish",
                       {.response = [self](const model::Frame& response) { self->confirm(response); },
                        .room = [self] { self->tell(); },
                        .end = ended});
  }

  void send(const model::PublishRequestRef& request, service::Batches batches) override {
    host_.send(*call_, wire::encode(request, batches));
    has_room_ = call_->has_room();
  }

  void close() override {
    if (streams_) call_->half_close();
  }
  bool has_room() const override { return has_room_; }
  void cancel() override { call_->cancel(); }
  bool finished() const override { return call_->finished(); }

 private:
  void confirm(const model::Frame& response) {
    confirmed_ = wire::decode_totals(response.to_string());
    tell();
    call_->read();
  }

  // The status of a Publish call follows its response at once, and tells of both.
  void tell() {
    has_room_ = call_->has_room();
    if (streams_) listener_(confirmed_, nullptr);
  }

  RemoteHost& host_;
  const bool streams_;
  const Listener listener_;
  ForwardedCallRef call_;
  model::PublishTotals confirmed_;
  std::atomic<bool> has_room_{true};
};

}  // namespace

std::shared_ptr<service::PartitionPublisher> open_remote_publisher(
    RemoteHost& host, service::Context& context, const RemoteHost::Target& target,
    service::WhenFull when_full, service::PartitionPublisher::Listener listener) {
  auto publisher = std::make_shared<RemotePublisher>(host, when_full, std::move(listener));
  publisher->start(context, target);
  return publisher;
}

}  // namespace fairlane::cluster
