// Pull and Settle.
#include "common/fields.hpp"
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/runtime/pull.hpp"
#include "server/wire/messages.hpp"
#include "server/wire/response_queue.hpp"

namespace fairlane::frontend {
namespace {

// What stock clients accept, less room for a delivery's names and a dead letter's headers.
constexpr std::uint64_t max_response_bytes = (4 << 20) - (8 << 10);

class PullCall final : public UnaryCall, public runtime::Pull::Answer {
 public:
  using UnaryCall::UnaryCall;

 private:
  void serve(std::string_view bytes) override {
    const auto decoded = decode_pull_request(bytes);
    const PullRequest* request = value_or_reject(decoded);
    if (request == nullptr) return;
    const model::Result<runtime::QueueRef> found = find_or_create(access::Right::consume, request->queue);
    const runtime::QueueRef* queue = value_or_reject(found);
    if (queue == nullptr) return;
    queue_ = *queue;
    full_at_ = max_response_bytes -
               std::max<std::uint64_t>(settings().max_message_bytes, ResponseQueue::target_bytes);

    auto pull = std::make_shared<runtime::Pull>(queue_, share(this));
    pull_ = pull;
    model::Subscription subscription = request->subscription;
    subscription.client = client();
    subscription.address = caller_.address();
    worker_.port.run(queue_, [pull, subscription, wait = request->wait](runtime::Shard&) {
      pull->start(subscription, wait);
    });
  }

  void handle_close(bool) override {
    if (!queue_ || answered_) return;
    worker_.port.run(queue_, [weak = pull_](runtime::Shard&) {
      if (const auto pull = weak.lock()) pull->cancel();
    });
  }

  core::DeliverySink::Flow add(const core::Delivery& delivery) override {
    deliveries_.add(delivery);
    return deliveries_.bytes() < full_at_ ? core::DeliverySink::Flow::open : core::DeliverySink::Flow::full;
  }

  void send(const std::string& receipt) override {
    answered_ = true;
    std::string field;
    wire::put(field, 4, receipt);
    Frame response = deliveries_.take_all();
    response.append(field);
    reply(std::move(response));
  }

  void refuse(const model::Refusal& why) override { reject(why); }

  runtime::QueueRef queue_;
  std::weak_ptr<runtime::Pull> pull_;
  std::atomic<bool> answered_{false};
  // The shard's. Below this size, any one more delivery fits.
  std::uint64_t full_at_ = 0;
  ResponseQueue deliveries_;
};

class SettleCall final : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

  Acks acks() const override { return Acks::only; }

 private:
  void serve(std::string_view bytes) override {
    const auto decoded = decode_settle_request(bytes, settings().max_tag_ranges);
    const SettleRequest* request = value_or_reject(decoded);
    const runtime::QueueRef queue =
        request != nullptr ? find_or_reject(access::Right::consume, request->queue) : nullptr;
    if (!queue) return;
    worker_.port.run(queue, [self = share(this), queue, request = *request](runtime::Shard&) {
      runtime::Pull::settle(queue, self->client(), request.receipt, request.settlement,
                            std::bind_front(&SettleCall::settled, self));
    });
  }

  void settled(const runtime::Pull::SettleResult& result) {
    const runtime::Pull::Settled* counts = value_or_reject(result);
    if (counts == nullptr) return;
    std::string response;
    wire::put(response, 1, counts->acked);
    wire::put(response, 2, counts->held);
    reply(std::move(response));
  }
};

}  // namespace

std::shared_ptr<Call> pull_call(Call::Setup setup) { return std::make_shared<PullCall>(std::move(setup)); }
std::shared_ptr<Call> settle_call(Call::Setup setup) {
  return std::make_shared<SettleCall>(std::move(setup));
}

}  // namespace fairlane::frontend
