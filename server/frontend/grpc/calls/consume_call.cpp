#include <atomic>

#include "server/frontend/grpc/calls/methods.hpp"
#include "server/model/names.hpp"
#include "server/wire/broker_fields.hpp"
#include "server/wire/messages.hpp"
#include "server/wire/protobuf.hpp"
#include "server/wire/response_queue.hpp"

namespace fairlane::frontend {
namespace {

// A consumer with this much unsent gets nothing more until half of it has gone out. Credit alone would not
// bound a consumer that never reads, because timeouts give its credit back.
constexpr std::size_t max_unsent_bytes = 1U << 20;
// Requests that the shard has yet to apply. Past it the stream is not read.
constexpr std::uint32_t max_unsettled_requests = 32;
// How long a half-closed consumer that does not read keeps its messages.
constexpr std::chrono::seconds half_close_patience{1};

// In requests of a usual size.
std::uint32_t weight_of(const model::Settlement& settlement) {
  const std::size_t kept = settlement.release_except ? settlement.release_except->size() : 0;
  return 1 + static_cast<std::uint32_t>(settlement.acks.size() + settlement.nacks.size() +
                                        settlement.extensions.size() + kept) /
                 256;
}

Parting read_lending(std::string_view request, model::Settlement& settlement) {
  Parting parting = Parting::none;
  wire::Reader reader(request);
  for (wire::Field field; reader.next(field);) {
    if (field.key == wire::key(tag_limit_field, wire::Type::varint))
      settlement.tag_limit = model::Tag{std::max<std::uint64_t>(field.varint, 1)};
    if (field.key == wire::key(parting_field, wire::Type::varint))
      parting =
          field.varint == static_cast<std::uint64_t>(Parting::lost) ? Parting::lost : Parting::undecided;
  }
  return parting;
}

// A half-close and a broken stream both end the requests, but only the second counts as a failure of the
// messages held. So the call revokes those, and the write of that last response tells which it was.
class ConsumeCall final : public Call, public runtime::ConsumeSession {
 public:
  using Call::Call;

  Acks acks() const override { return Acks::also; }

 private:
  void handle(const Rope& pieces, const Frame::Owner&) override {
    std::string joined;
    const std::string_view bytes = pieces.flat(joined);
    auto decoded = decode_consume_request(bytes, settings().max_tag_ranges);
    if (auto* refusal = std::get_if<model::Refusal>(&decoded)) return abandon(std::move(*refusal));
    auto& request = std::get<ConsumeRequest>(decoded);
    if (auto refusal = check_place(request, /*first=*/queue_ == nullptr)) return abandon(std::move(*refusal));
    const Parting parting = caller_.target ? read_lending(bytes, request.settlement) : Parting::none;
    if (parting != Parting::none && queue_) return part(parting);
    if (request.subscribe) {
      if (!worker_.registry.serving()) return refuse_call(model::shutting_down());
      if (auto refusal = model::check_length("consumer", request.subscribe->subscription.name,
                                             settings().max_name_bytes))
        return refuse_call(std::move(*refusal));
      queue_ = queue_or_refuse(find_or_create(access::Right::consume, request.subscribe->queue));
      if (!queue_) return;
      model::Subscription& subscription = request.subscribe->subscription;
      subscription.client = client();
      subscription.address = caller_.address();
      subscription.drop_when_silent = caller_.drop_when_silent;
      // Applied at once, so that the first deliveries already keep to it.
      if (request.settlement.max_in_flight != 0)
        subscription.max_in_flight = request.settlement.max_in_flight;
      subscription.tag_limit = request.settlement.tag_limit.value_or(subscription.tag_limit);
      worker_.port.subscribe(queue_, share(this), std::move(subscription));
      const model::Settlement& rest = request.settlement;
      if (rest.acks.empty() && rest.nacks.empty() && rest.extensions.empty()) return;
    }
    unsettled_ += weight_of(request.settlement);
    worker_.port.settle(queue_, share(this), std::move(request.settlement));
  }

  void part(Parting parting) {
    if (parting == Parting::lost) return leave(model::Departure::lost);
    if (!std::exchange(undecided_, true)) worker_.port.stop(queue_, share(this), half_close_patience);
  }

  void handle_bad_request(model::Refusal refusal) override { abandon(std::move(refusal)); }

  // Ends the call for the consumer's own fault, once its earlier requests are applied.
  void abandon(model::Refusal refusal) {
    Lock held = lock();
    end(held, std::move(refusal));
    leaving_ = queue_ != nullptr && !gone_;
    held.unlock();
    leave(model::Departure::lost);
  }

  void leave(model::Departure departure) {
    if (queue_ && !std::exchange(leave_sent_, true)) worker_.port.leave(queue_, share(this), departure);
  }

  void handle_end_of_requests() override {
    if (!queue_) return refuse_call(never_subscribed());
    // If the forwarding broker has gone, so has its word on its client.
    if (undecided_) return leave(model::Departure::graceful);
    worker_.port.stop(queue_, share(this), half_close_patience);
  }

  void handle_progress() override {
    Lock held = lock();
    const bool resume = full_ && unsent_.bytes() <= most_unsent() / 2;
    full_ = full_ && !resume;
    const bool revocation_sent = stopped_ && !undecided_ && unsent_.empty() && !writing(held);
    held.unlock();
    if (resume) worker_.port.resume(queue_, share(this));
    if (revocation_sent) leave(model::Departure::graceful);
  }

  void handle_close(bool blameless) override {
    leave(blameless ? model::Departure::graceful : model::Departure::lost);
  }

  bool wants_request() const override { return unsettled_ < max_unsettled_requests; }

  bool answers_due() const override { return leaving_; }

  std::uint64_t held_bytes() const override { return unsent_.bytes(); }

  std::size_t most_unsent() const {
    return max_unsent_bytes / (worker_.registry.connections.short_of_memory() ? 16 : 1);
  }

  std::optional<Frame> take_response() override {
    if (unsent_.empty() || gone_) return std::nullopt;
    Frame frame = unsent_.take();
    unsent_bytes_.store(unsent_.bytes(), std::memory_order_relaxed);
    return frame;
  }

  Flow deliver(const core::Delivery& delivery) override {
    turn_.responses.add(delivery);
    flush_later();
    if (unsent_bytes_.load(std::memory_order_relaxed) + turn_.responses.bytes() < most_unsent())
      return Flow::open;
    turn_.full = true;
    return Flow::full;
  }

  void revoke(model::TagRange tags) override {
    turn_.responses.add(tags);
    flush_later();
  }

  void released(model::Tag end) override { tell(v1::ConsumeResponse::kReleasedBelowFieldNumber, end.value); }

  void retime(model::Duration ack_timeout) override {
    turn_.responses.add_timeout(ack_timeout);
    flush_later();
  }

  void starved(bool is) override { tell(starved_field, is ? 1 : 0); }
  void limited(model::Tag limit) override { tell(limited_field, limit.value); }
  void isolating(bool is) override { tell(isolating_field, is ? 1 : 0); }

  void tell(std::uint32_t field, std::uint64_t value) {
    turn_.responses.add_number(field, value);
    flush_later();
  }

  void refuse(const model::Refusal& why) override {
    turn_.refusal = why;
    note(turn_.gone);
  }
  using Call::end;

  void subscribed(const model::QueueConfig& config) override {
    turn_.headers = {
        {"fairlane-ordering", std::string(model::name_of(config.ordering))},
        {"fairlane-ack-timeout-ms",
         std::to_string(std::chrono::floor<std::chrono::milliseconds>(config.ack_timeout).count())},
        {"fairlane-release", "1"}};
    flush_later();
  }
  void stopped() override { note(turn_.stopped); }
  void left() override { note(turn_.gone); }

  void settled(const model::Settlement& settlement) override {
    if (unsettled_.fetch_sub(weight_of(settlement)) >= max_unsettled_requests) flush_later();
  }

  void note(bool& event) {
    event = true;
    flush_later();
  }

  void flush() override {
    const auto keep_alive = shared_from_this();
    Effects turn = std::exchange(turn_, {});
    Lock held = lock();
    if (!turn.headers.empty()) send_headers(held, std::move(turn.headers));
    unsent_.append(turn.responses);
    unsent_bytes_.store(unsent_.bytes(), std::memory_order_relaxed);
    full_ = full_ || turn.full;
    stopped_ = stopped_ || turn.stopped;
    if (turn.gone) {
      gone_ = true;
      leaving_ = false;
      end(held, std::move(turn.refusal));
    }
    pump(std::move(held));
  }

  // Set once, before the first command goes to the shard.
  runtime::QueueRef queue_;
  // The transport thread's.
  bool leave_sent_ = false;
  bool undecided_ = false;

  // Under the lock.
  ResponseQueue unsent_;
  bool full_ = false;
  bool stopped_ = false;
  bool leaving_ = false;
  bool gone_ = false;

  std::atomic<std::size_t> unsent_bytes_{0};
  std::atomic<std::uint32_t> unsettled_{0};

  // The shard's: what its current turn has to tell.
  struct Effects {
    ResponseQueue responses;
    model::Outcome refusal;
    Headers headers;
    bool full = false;
    bool stopped = false;
    bool gone = false;
  } turn_;
};

}  // namespace

std::shared_ptr<Call> consume_call(Call::Setup setup) {
  return std::make_shared<ConsumeCall>(std::move(setup));
}

}  // namespace fairlane::frontend
