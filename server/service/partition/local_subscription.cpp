#include "server/runtime/shard.hpp"
#include "server/service/partition/local_sessions.hpp"

namespace fairlane::service {
namespace {

// Settlements that the shard has yet to apply. Past it the front end stops reading.
constexpr std::uint32_t max_unapplied_settlements = 32;
// How long a stopped consumer that does not leave keeps its messages.
constexpr std::chrono::seconds stop_patience{1};

// In settlements of a usual size.
std::uint32_t weight_of(const Settlement& settlement) {
  const std::size_t kept = settlement.release_except ? settlement.release_except->size() : 0;
  return 1 + static_cast<std::uint32_t>(settlement.acks.size() + settlement.nacks.size() +
                                        settlement.extensions.size() + kept) /
                 256;
}

class LocalSubscription final : public PartitionSubscription,
                                public runtime::ConsumeSession,
                                public std::enable_shared_from_this<LocalSubscription> {
 public:
  LocalSubscription(ContextRef context, runtime::QueueRef queue, std::shared_ptr<ConsumeListener> listener,
                    Finished ended)
      : context_(std::move(context)),
        queue_(std::move(queue)),
        listener_(std::move(listener)),
        ended_(std::move(ended)) {}

  void settle(Settlement settlement) override {
    unapplied_ += weight_of(settlement);
    sender().settle(queue_, shared_from_this(), std::move(settlement));
  }

  bool has_room() const override { return unapplied_ < max_unapplied_settlements; }
  void resume() override { sender().resume(queue_, shared_from_this()); }
  void stop() override { sender().stop(queue_, shared_from_this(), stop_patience); }

  void leave(Departure departure) override {
    if (!std::exchange(leave_sent_, true)) sender().leave(queue_, shared_from_this(), departure);
  }

  // The shard has sent the revocations at the end of the grace.
  void shut_down() override { end_early(shutting_down()); }
  bool subscribed() const override { return subscribed_; }
  void cancel() override { leave(Departure::graceful); }
  bool finished() const override { return leave_sent_ || gone_; }

  void check_ownership() override {
    if (!queue_->is_owned()) end_early(runtime::ownership_lapsed(queue_->name));
  }

 private:
  runtime::CommandSender& sender() {
    context_->check_thread();
    return context_->worker.sender;
  }

  void end_early(const Refusal& why) {
    report_end(why);
    cancel();
  }

  void report_end(Outcome outcome) {
    if (!end_reported_.exchange(true)) ended_(std::move(outcome));
  }

  // On the shard. Once an event has been held back, the consumer has to end even if the ownership returns.
  bool lapsed() { return lapsed_ = lapsed_ || !queue_->is_owned(); }

  Flow deliver(const core::Delivery& delivery) override {
    flush_later();
    if (lapsed()) [[unlikely]]
      return Flow::full;
    const auto flow = listener_->deliver(
        Delivery::of(delivery.client, delivery.source, delivery.first_tag, delivery.slice));
    return flow == ConsumeListener::Flow::open ? Flow::open : Flow::full;
  }

  void notify(const Notice& notice) {
    flush_later();
    if (!lapsed()) listener_->notify(notice);
  }

  void subscribed(const QueueConfig& config) override {
    subscribed_ = true;
    notify(notice::Subscribed{config.ordering, config.ack_timeout});
  }
  void revoke(TagRange tags) override { notify(notice::Revoked{tags}); }
  void released(Tag end) override { notify(notice::Released{end}); }
  void retime(Duration ack_timeout) override { notify(notice::AckTimeoutChanged{ack_timeout}); }
  void stopped() override { notify(notice::Stopped()); }
  void starved(bool is) override { notify(notice::Starved{is}); }
  void limited(Tag limit) override { notify(notice::Limited{limit}); }
  void isolating(bool is) override { notify(notice::Isolating{is}); }

  void settled(const Settlement& settlement) override {
    if (unapplied_.fetch_sub(weight_of(settlement)) >= max_unapplied_settlements) flush_later();
  }

  void refuse(const Refusal& why) override {
    outcome_.emplace(why);
    flush_later();
  }

  void left() override {
    if (!outcome_) outcome_.emplace();
    flush_later();
  }

  void flush() override {
    const auto keep_alive = shared_from_this();
    if (lapsed()) [[unlikely]] {
      report_end(runtime::ownership_lapsed(queue_->name));
    } else {
      listener_->flush();
    }
    if (!outcome_) return;
    gone_ = true;
    report_end(*outcome_);
  }

  const ContextRef context_;
  const runtime::QueueRef queue_;
  const std::shared_ptr<ConsumeListener> listener_;
  const Finished ended_;
  // The loop's.
  bool leave_sent_ = false;
  // The shard's. It is set once the core has no more use for this consumer.
  std::optional<Outcome> outcome_;
  bool lapsed_ = false;

  std::atomic<std::uint32_t> unapplied_{0};
  std::atomic<bool> subscribed_{false};
  std::atomic<bool> gone_{false};
  std::atomic<bool> end_reported_{false};
};

}  // namespace

std::shared_ptr<PartitionSubscription> subscribe_locally(const ContextRef& context,
                                                         const runtime::QueueRef& queue,
                                                         Subscription subscription,
                                                         std::shared_ptr<ConsumeListener> listener,
                                                         Finished ended) {
  auto session = std::make_shared<LocalSubscription>(context, queue, std::move(listener), std::move(ended));
  context->track(session);
  context->worker.sender.subscribe(queue, session, std::move(subscription));
  return session;
}

}  // namespace fairlane::service
