#include "server/frontend/grpc/calls/methods.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/shard.hpp"
#include "server/wire/totals.hpp"

namespace fairlane::frontend {
namespace {

// How far a stream's requests may run ahead of the shard, and of the disk. Past it the stream is not read,
// and HTTP/2 flow control pauses the client. Admitted requests count against the broker's memory.
constexpr std::uint64_t max_unadmitted_bytes = 1U << 20;
constexpr std::uint64_t max_unanswered_requests = 1024;

// Publish and PublishStream.
class PublishCall final : public Call, public runtime::PublishSession {
 public:
  PublishCall(Setup setup, WhenFull when_full)
      : Call(std::move(setup)), PublishSession(client(), when_full), single_(when_full == WhenFull::refuse) {}

 private:
  struct Addressed {
    runtime::QueueRef queue;
    core::Publication publication;
  };

  void handle(const Rope& request, const Frame::Owner&) override {
    PublishScanner& scanner = worker_.scanner_for(caller_);
    if (auto refusal = scanner.scan(request)) return refuse_call(std::move(*refusal));
    runtime::QueueRef queue = queue_;
    if (!queue || model::queue_of(queue->name) != scanner.queue() || queue->removed) {
      queue = queue_or_refuse(find_or_create(access::Right::publish, scanner.queue()));
      if (!queue) return;
    }
    core::Publication publication = scanner.build(caller_.default_source, queue->shard.memory());
    if (caller_.target) {
      publication.sparse = caller_.sparse_sequences && queue->name != scanner.queue();
      publication.only_group = caller_.only_group;
    }
    Lock held = lock();
    next_ = {std::move(queue), std::move(publication)};
    send_next(std::move(held));
  }

  void handle_progress() override { send_next(lock()); }

  // A request for another queue waits until all before it are confirmed. Another shard could otherwise store
  // it first, or after one of them was refused.
  void send_next(Lock held) {
    if (!next_ || ending(held) || (next_->queue != queue_ && unanswered())) return;
    Addressed next = *std::exchange(next_, std::nullopt);
    ++sent_requests_;
    sent_bytes_ += next.publication.footprint();
    if (single_) end(held, std::nullopt);
    held.unlock();
    queue_ = std::move(next.queue);
    worker_.port.publish(queue_, share(this), std::move(next.publication));
  }

  void handle_end_of_requests() override {
    if (single_) return refuse_call({model::Reason::malformed_request, "the call has no PublishRequest"});
    end(lock(), std::nullopt);
  }

  void handle_close(bool) override {
    Lock held = lock();
    if (!unanswered()) return;
    held.unlock();
    worker_.port.withdraw(queue_, share(this));
  }

  bool unanswered() const { return sent_requests_ != confirmed_.requests; }

  bool wants_request() const override {
    const std::uint64_t most = worker_.registry.connections.short_of_memory() ? 1 : max_unadmitted_bytes;
    return !next_ && sent_bytes_ - admitted_bytes_ < most &&
           sent_requests_ - confirmed_.requests < max_unanswered_requests;
  }

  std::uint64_t held_bytes() const override {
    return sent_bytes_ - admitted_bytes_ + (next_ ? next_->publication.footprint() : 0);
  }

  bool answers_due() const override { return unanswered() && !refused_; }

  std::optional<Frame> take_response() override {
    // Any other client may take each response for the confirmation of a request.
    const bool progressed =
        caller_.sparse_sequences && !single_ && confirmed_.partly_stored != reported_.partly_stored;
    if (confirmed_.requests == reported_.requests && !progressed) return std::nullopt;
    reported_ = confirmed_;
    return confirmed_.encode();
  }

  void admit(const core::Publication& publication) override {
    if (!publication.ends_request()) return;
    admitted_by_shard_ += publication.part ? publication.part->request_footprint : publication.footprint();
    flush_later();
  }

  void confirm(const core::Publication& publication) override {
    confirm_part(publication);
    ++stored_.requests;
    stored_.partly_stored = 0;
  }

  void confirm_part(const core::Publication& part) override {
    (part.duplicate ? stored_.duplicates : stored_.messages) += part.messages();
    stored_.partly_stored += part.messages();
    flush_later();
  }

  void refuse(const model::Refusal& why) override {
    if (!shard_refusal_) shard_refusal_ = why;
    flush_later();
  }

  void flush() override {
    const auto keep_alive = shared_from_this();
    Lock held = lock();
    confirmed_ = stored_;
    admitted_bytes_ = admitted_by_shard_;
    if (shard_refusal_ && !std::exchange(refused_, true)) overrule(held, *shard_refusal_);
    if (next_ && !unanswered()) request_wake(held);
    pump(std::move(held));
  }

  const bool single_;

  // The transport thread's.
  runtime::QueueRef queue_;

  // Under the lock.
  std::optional<Addressed> next_;
  std::uint64_t sent_requests_ = 0;
  std::uint64_t sent_bytes_ = 0;
  std::uint64_t admitted_bytes_ = 0;
  Totals confirmed_;
  Totals reported_;
  bool refused_ = false;

  // They belong to the shard that has unanswered requests.
  Totals stored_;
  std::uint64_t admitted_by_shard_ = 0;
  model::Outcome shard_refusal_;
};

}  // namespace

std::shared_ptr<Call> publish_call(Call::Setup setup) {
  return std::make_shared<PublishCall>(std::move(setup), core::Publisher::WhenFull::refuse);
}

std::shared_ptr<Call> publish_stream_call(Call::Setup setup) {
  return std::make_shared<PublishCall>(std::move(setup), core::Publisher::WhenFull::pause);
}

}  // namespace fairlane::frontend
