#include "common/fields.hpp"
#include "server/routing/client_request.hpp"
#include "server/routing/merger.hpp"
#include "server/routing/routed_call.hpp"
#include "server/wire/broker_fields.hpp"
#include "server/wire/messages.hpp"

namespace fairlane::routing {
namespace {

using frontend::Parting;

// For a partition that could not be subscribed to.
constexpr std::chrono::milliseconds partition_retry{250};

Frame parting_request(Parting parting) {
  std::string request;
  wire::put(request, frontend::parting_field, static_cast<std::uint64_t>(parting));
  return Frame(std::move(request));
}

// With one partition it passes requests and responses on as they are. With several it stands as soon as any
// of them does, and keeps trying the others. Once one that it has stood on ends, the call ends.
class RoutedConsume final : public RoutedCall {
 public:
  using RoutedCall::RoutedCall;

  Acks acks() const override { return Acks::also; }

 private:
  struct Feed {
    LegRef leg;
    bool subscribed = false;
    // Its next response waits until the client has taken the last.
    bool paused = false;
    // Its last attempt has failed.
    bool failed = false;
  };

  void take(const Rope& request, const Frame::Owner& owner) override {
    if (parting_) return;
    Frame forwarded;
    if (!merger_) {
      // The subscription is kept, and must not pin gRPC's buffers.
      auto filtered = without_broker_fields(request, record_ ? owner : nullptr);
      if (const auto* refusal = std::get_if<model::Refusal>(&filtered)) return bad_request(*refusal);
      forwarded = std::get<Frame>(std::move(filtered));
    }
    if (record_ && !merger_) {
      router_.send(*feeds_.front().leg, std::move(forwarded));
      return read_if_room();
    }
    std::string joined;
    const auto decoded = frontend::decode_consume_request(request.flat(joined), settings().max_tag_ranges);
    if (const auto* refusal = std::get_if<model::Refusal>(&decoded)) return bad_request(*refusal);
    const auto& parsed = std::get<frontend::ConsumeRequest>(decoded);
    Outcome refusal = frontend::check_place(parsed, /*first=*/!record_);
    if (!refusal && merger_) refusal = merger_->settle(parsed.settlement);
    if (refusal) return bad_request(std::move(*refusal));
    if (!merger_) return subscribe(parsed, std::move(forwarded));
    if (parsed.settlement.release_except) respond(merger_->release_response());
    tell_partitions();
    read_if_room();
  }

  void subscribe(const frontend::ConsumeRequest& parsed, Frame request) {
    if (!worker_.registry.serving()) return finish(model::shutting_down());
    subscription_ = std::move(request);
    const model::Subscription& wanted = parsed.subscribe->subscription;
    const std::uint32_t window =
        parsed.settlement.max_in_flight != 0 ? parsed.settlement.max_in_flight : wanted.max_in_flight;
    resolve(
        access::Right::consume, parsed.subscribe->queue, Missing::create,
        [this, window, revoke_nacked = wanted.revoke_nacked](const RecordRef& record) {
          const model::QueueConfig& config = (record_ = record)->config;
          if (config.partitions > 1) {
            merger_.emplace(Merger::Options{config.partitions, window,
                                            revoke_nacked && config.ordering == model::Ordering::per_source,
                                            settings().max_tag_ranges});
          }
          feeds_.resize(config.partitions);
          for (std::uint32_t i = 0; i < config.partitions && !over(); ++i) connect(i);
        });
  }

  void connect(std::uint32_t partition) {
    if (parting_) return;
    const RecordRef current = latest(*record_);
    if (!current) return finish(model::deleted(record_->config.name));
    Feed& feed = feeds_[partition];
    feed.leg =
        open(current, partition, frontend::method_named("Consume"),
             {.headers = [this, partition](const Headers& headers) { subscribed(partition, headers); },
              .response = [this, partition](Frame response) { received(partition, std::move(response)); },
              .room = [this] { read_if_room(); },
              .end = [this, partition](const Outcome& outcome) { ended(partition, outcome); }});
    Frame request = subscription_;
    if (merger_) request.append(merger_->open(partition));
    router_.send(*feed.leg, std::move(request));
  }

  void subscribed(std::uint32_t partition, const Headers& headers) {
    feeds_[partition].subscribed = true;
    if (!std::exchange(stands_, true)) respond_with_headers(headers);
    if (merger_) merger_->subscribed(partition);
    tell_partitions();
    read_if_room();
  }

  void received(std::uint32_t partition, Frame response) {
    if (merger_) response = merger_->translate(partition, std::move(response));
    if (response.size() != 0) {
      respond(std::move(response));
      probing_ = parting_;
    }
    tell_partitions();
    feeds_[partition].paused = true;
    resume_feeds();
  }

  void resume_feeds() {
    if (responses_wait()) return;
    for (Feed& feed : feeds_) {
      if (std::exchange(feed.paused, false) && feed.leg) feed.leg->read();
    }
  }

  void progressed() override {
    resume_feeds();
    if (!probing_ || !all_written()) return;
    for (const Feed& feed : feeds_) {
      if (feed.leg) feed.leg->half_close();
    }
  }

  void ended(std::uint32_t partition, const Outcome& outcome) {
    Feed& feed = feeds_[partition];
    feed.leg.reset();
    if (feed.subscribed && (outcome || !parting_))
      return revoke_and_finish(outcome.value_or(model::moved(record_->config.name)));
    if (parting_) return finish_if_parted();

    const model::Refusal refusal = outcome.value_or(model::moved(record_->config.name));
    if (merger_) merger_->close(partition);
    tell_partitions();
    if (outwaits(refusal, [this, partition] { connect(partition); })) return;
    feed.failed = true;
    const bool passing = refusal.reason == model::Reason::owner_unavailable ||
                         refusal.reason == model::Reason::moved ||
                         refusal.reason == model::Reason::queue_damaged;
    if (!passing || (!stands_ && std::ranges::all_of(feeds_, &Feed::failed))) return finish(refusal);
    after(partition_retry, [this, partition] { connect(partition); });
  }

  void tell_partitions() {
    if (!merger_ || parting_) return;
    merger_->flush([&](std::uint32_t partition, std::string request) {
      router_.send(*feeds_[partition].leg, Frame(std::move(request)));
    });
  }

  void read_if_room() {
    const auto has_room = [](const Feed& feed) {
      return !feed.subscribed || !feed.leg || feed.leg->has_room();
    };
    if (stands_ && std::ranges::all_of(feeds_, has_room)) read_more();
  }

  void no_more_requests() override {
    if (!record_) return finish(frontend::never_subscribed());
    parting_ = true;
    for (Feed& feed : feeds_) {
      if (feed.leg && !feed.subscribed) router_.let_finish(std::exchange(feed.leg, nullptr));
      if (feed.leg) send_parting(feed, Parting::undecided);
    }
    finish_if_parted();
  }

  void send_parting(const Feed& feed, Parting parting) {
    const auto partition = static_cast<std::uint32_t>(&feed - feeds_.data());
    if (std::string last = merger_ ? merger_->last_request(partition) : ""; !last.empty())
      router_.send(*feed.leg, Frame(std::move(last)));
    router_.send(*feed.leg, parting_request(parting));
  }

  void finish_if_parted() {
    if (std::ranges::none_of(feeds_, [](const Feed& feed) { return feed.leg != nullptr; }))
      finish(winding_up_ ? Outcome(model::shutting_down()) : std::nullopt);
  }

  // From the revocations, the consumer can tell which of its last acks have come too late.
  void revoke_and_finish(model::Refusal why) {
    Frame revocations = merger_ ? merger_->revoke_all() : Frame();
    finish(std::move(why), revocations.size() != 0 ? std::optional(std::move(revocations)) : std::nullopt);
  }

  // As on a single broker, what it holds returns as after a broken stream.
  void bad_request(model::Refusal refusal) override {
    at_fault_ = true;
    finish(std::move(refusal));
  }

  void wind_up() override {
    if (merger_ || !stands_ || parting_) return revoke_and_finish(model::shutting_down());
    // Only the owner knows what is unacked, and it revokes that for a consumer that parts.
    winding_up_ = true;
    no_more_requests();
  }

  // Its last acks still get there.
  void release_leg(const LegRef& leg, bool lost) override {
    const auto feed = std::ranges::find(feeds_, leg, &Feed::leg);
    if (feed != feeds_.end() && feed->subscribed && (lost || at_fault_)) send_parting(*feed, Parting::lost);
    router_.let_finish(leg);
  }

  Frame subscription_;
  RecordRef record_;
  // By partition.
  std::vector<Feed> feeds_;
  // For a queue that has several.
  std::optional<Merger> merger_;
  bool stands_ = false;
  // The requests have ended, and a response has followed, whose write will tell why.
  bool parting_ = false;
  bool probing_ = false;
  bool at_fault_ = false;
  bool winding_up_ = false;
};

}  // namespace

CallRef route_consume(Router& router, Setup setup) {
  return std::make_shared<RoutedConsume>(router, std::move(setup));
}

}  // namespace fairlane::routing
