#include "server/runtime/operations/pull.hpp"
#include "server/service/partition/local_sessions.hpp"

namespace fairlane::service {
namespace {

// What stock gRPC clients accept, less room for a delivery's names and a dead letter's headers.
constexpr std::uint64_t max_pulled_bytes = (4 << 20) - (8 << 10);
// No delivery is larger than this, unless it is a single message.
constexpr std::uint64_t max_delivery_bytes = 1 << 20;

class LocalPull final : public Pending,
                        public runtime::Pull::Answer,
                        public std::enable_shared_from_this<LocalPull> {
 public:
  LocalPull(ContextRef context, runtime::QueueRef queue, Done<Pulled> done)
      : context_(std::move(context)),
        queue_(std::move(queue)),
        done_(std::move(done)),
        full_at_(max_pulled_bytes -
                 std::max<std::uint64_t>(queue_->broker.settings().max_message_bytes, max_delivery_bytes)) {}

  void start(Subscription subscription, Duration wait) {
    auto pull = std::make_shared<runtime::Pull>(queue_, shared_from_this());
    pull_ = pull;
    context_->worker.sender.run(queue_, [pull, subscription = std::move(subscription),
                                         wait](runtime::Shard&) { pull->start(subscription, wait); });
  }

  void cancel() override {
    if (!answered_.exchange(true)) withdraw();
  }

  bool finished() const override { return answered_; }

  void check_ownership() override {
    if (queue_->is_owned()) return;
    answer(runtime::ownership_lapsed(queue_->name));
    withdraw();
  }

 private:
  void withdraw() {
    context_->worker.sender.run(queue_, [weak = pull_](runtime::Shard&) {
      if (const auto pull = weak.lock()) pull->cancel();
    });
  }

  core::DeliverySink::Flow add(const core::Delivery& added) override {
    const Delivery delivery = Delivery::of(added.client, added.source, added.first_tag, added.slice);
    deliveries_.emplace_back(delivery);
    bytes_ += delivery.size();
    return bytes_ < full_at_ ? core::DeliverySink::Flow::open : core::DeliverySink::Flow::full;
  }

  void send(const std::string& receipt) override {
    queue_->is_owned() ? answer(Pulled{std::move(deliveries_), receipt})
                       : answer(runtime::ownership_lapsed(queue_->name));
  }

  void refuse(const Refusal& why) override { answer(why); }

  void answer(Result<Pulled> result) {
    if (!answered_.exchange(true)) done_(std::move(result));
  }

  const ContextRef context_;
  const runtime::QueueRef queue_;
  const Done<Pulled> done_;
  // Below this size, any one more delivery fits.
  const std::uint64_t full_at_;
  std::weak_ptr<runtime::Pull> pull_;
  std::atomic<bool> answered_{false};

  // The shard's.
  std::vector<OwnedDelivery> deliveries_;
  std::uint64_t bytes_ = 0;
};

}  // namespace

void pull_locally(const ContextRef& context, runtime::QueueRef queue, Subscription subscription,
                  Duration wait, Done<Pulled> done) {
  const auto pull = std::make_shared<LocalPull>(context, std::move(queue), std::move(done));
  context->track(pull);
  pull->start(std::move(subscription), wait);
}

}  // namespace fairlane::service
