#include <atomic>

#include "server/frontend/grpc/calls/call.hpp"
#include "server/service/consume/consume_stream.hpp"
#include "server/wire/consume_requests.hpp"
#include "server/wire/response_queue.hpp"

namespace fairlane::frontend {
namespace {

// A consumer with this much unsent gets nothing more until half of it has gone out. Credit alone would not
// bound a consumer that never reads, because timeouts give its credit back.
constexpr std::size_t max_unsent_bytes = 1U << 20;

// A half-close and a broken stream both end the requests, but only the second counts as a failure of the
// messages held. So the call stops the consumer, and the write of the last revocations tells which it was.
class ConsumeCall final : public Call, public ConsumeListener {
 public:
  using Call::Call;

 private:
  void handle(const Rope& bytes, const Frame::Owner&) override {
    auto request =
        wire::decode_consume_request(Joined().of(bytes), settings().max_tag_ranges,
                                     caller().target ? wire::Sender::broker : wire::Sender::client);
    if (!request.ok()) return handle_bad_request(std::move(request.refusal()));
    if (request->subscribe.has_value() == (stream_ != nullptr))
      return handle_bad_request(invalid(stream_ ? "only the first ConsumeRequest may subscribe"
                                                : "the first ConsumeRequest must subscribe"));

    if (request->subscribe) {
      if (!registry().serving()) return end(lock(), shutting_down());
      stream_ = std::make_shared<service::ConsumeStream>(context(), share(this),
                                                         std::bind_front(&ConsumeCall::ended, share(this)));
      stream_->start(request->subscribe->queue, std::move(request->subscribe->subscription),
                     std::move(request->settlement));
    } else if (request->parting == wire::Parting::lost) {
      stream_->leave(Departure::lost);
    } else if (request->parting == wire::Parting::undecided) {
      forwarder_decides_ = true;
      stream_->stop();
    } else {
      stream_->settle(std::move(request->settlement));
    }
    note_room(lock());
  }

  // The call ends for the consumer's own fault, once its earlier requests are applied.
  void handle_bad_request(Refusal refusal) override {
    if (!stream_) return end(lock(), std::move(refusal));
    fault_ = std::move(refusal);
    stream_->leave(Departure::lost);
    note_room(lock());
  }

  void handle_end_of_requests() override {
    if (!stream_) return end(lock(), invalid("the stream ended before it subscribed"));
    // If the forwarding broker has gone, so has its word on its client.
    forwarder_decides_ ? stream_->leave(Departure::graceful) : stream_->stop();
  }

  void handle_shutdown() override { stream_ ? stream_->shut_down() : Call::handle_shutdown(); }

  void handle_progress() override {
    if (!stream_) return;
    if (passing_on_) pump(lock());
    Lock held = lock();
    note_room(held);
    const bool resume = full_ && unsent_.bytes() <= (passing_on_ ? 0 : most_unsent() / 2);
    full_ = full_ && !resume;
    const bool revocations_sent = stopped_ && !forwarder_decides_ && unsent_.empty() && !writing(held);
    held.unlock();
    if (resume) stream_->resume();
    if (revocations_sent) stream_->leave(Departure::graceful);
  }

  void handle_close(bool blameless) override {
    if (stream_) stream_->leave(blameless ? Departure::graceful : Departure::lost);
  }

  void note_room(const Lock&) { has_room_ = !fault_ && stream_->has_room(); }

  void ended(Outcome outcome) {
    Lock held = lock();
    // Nobody should work on the messages of a queue or a group that is gone.
    if (outcome && (outcome->reason == Reason::unknown_queue || outcome->reason == Reason::unknown_group))
      unsent_ = {};
    end(held, fault_ ? fault_ : std::move(outcome));
    pump(std::move(held));
  }

  bool wants_request() const override { return has_room_; }
  bool answers_due() const override { return !unsent_.empty(); }
  std::uint64_t unsent_bytes() const override { return unsent_.bytes(); }
  std::size_t most_unsent() const {
    return max_unsent_bytes / (registry().connections.short_of_memory() ? 16 : 1);
  }

  std::optional<Frame> take_response() override {
    if (unsent_.empty()) return std::nullopt;
    Frame frame = unsent_.take();
    unsent_bytes_.store(unsent_.bytes(), std::memory_order_relaxed);
    return frame;
  }

  Flow deliver(const Delivery& delivery) override {
    batch_.responses.add(delivery);
    if (unsent_bytes_.load(std::memory_order_relaxed) + batch_.responses.bytes() < most_unsent())
      return Flow::open;
    batch_.full = true;
    return Flow::full;
  }

  // The next response is read only once this one is being written. The owner then sends fewer and larger
  // ones.
  std::optional<Flow> pass_on(Frame& response) override {
    batch_.responses.add_encoded(std::move(response));
    batch_.full = passing_on_ = true;
    return Flow::full;
  }

  void notify(const Notice& notice) override {
    if (const auto* subscribed = std::get_if<notice::Subscribed>(&notice))
      batch_.headers = wire::encode(*subscribed);
    batch_.stopped = batch_.stopped || std::holds_alternative<notice::Stopped>(notice);
    batch_.responses.add(notice);
  }

  void flush() override {
    Batch batch = std::exchange(batch_, {});
    Lock held = lock();
    if (ending(held)) return;
    if (!batch.headers.empty()) send_headers(held, std::move(batch.headers));
    unsent_.append(batch.responses);
    unsent_bytes_.store(unsent_.bytes(), std::memory_order_relaxed);
    full_ = full_ || batch.full;
    stopped_ = stopped_ || batch.stopped;
    if (!has_room_ || batch.stopped || passing_on_) request_progress(held);
    pump(std::move(held));
  }

  // The transport thread's.
  std::shared_ptr<service::ConsumeStream> stream_;
  Outcome fault_;
  // Another broker has forwarded the call, and is finding out how its client has left.
  bool forwarder_decides_ = false;
  // The responses come whole from another broker, and so on this thread.
  bool passing_on_ = false;

  // Under the lock.
  wire::ResponseQueue unsent_;
  bool has_room_ = true;
  bool full_ = false;
  bool stopped_ = false;
  std::atomic<std::size_t> unsent_bytes_{0};

  // What the listener has been told since its last flush.
  struct Batch {
    wire::ResponseQueue responses;
    wire::Metadata headers;
    bool full = false;
    bool stopped = false;
  } batch_;
};

}  // namespace

std::vector<Method> consume_methods() {
  return {{"/fairlane.v1.Broker/Consume", make_call<ConsumeCall>, Method::Callers::clients_and_members,
           Purpose::consume, Method::Acks::also}};
}

}  // namespace fairlane::frontend
