#include "server/runtime/encoding/publication.hpp"
#include "server/runtime/shard.hpp"
#include "server/service/partition/local_sessions.hpp"

namespace fairlane::service {
namespace {

// How far a stream's requests may run ahead of the shard, and of the disk. Past it the front end stops
// reading, and flow control pauses the client. Admitted requests count against the broker's memory.
constexpr std::uint64_t max_unadmitted_bytes = 1U << 20;
constexpr std::uint64_t max_unanswered_requests = 1024;

class LocalPublisher final : public PartitionPublisher,
                             public runtime::PublishSession,
                             public std::enable_shared_from_this<LocalPublisher> {
 public:
  LocalPublisher(const ContextRef& context, runtime::QueueRef queue, WhenFull when_full, Listener listener)
      : PublishSession(context->caller.client, when_full),
        context_(context),
        queue_(std::move(queue)),
        listener_(std::move(listener)),
        unadmitted_(context->account) {}

  void send(const PublishRequestRef& request, Batches batches) override {
    context_->check_thread();
    const Caller& caller = context_->caller;
    core::Publication publication =
        runtime::to_publication(*request, batches, caller.default_source, queue_->shard.memory());
    publication.sparse = caller.sparse_sequences && queue_->name != request->queue;
    publication.only_group = caller.only_group;
    ++unanswered_;
    unadmitted_.add(static_cast<std::int64_t>(publication.footprint()));
    context_->worker.sender.publish(queue_, shared_from_this(), std::move(publication));
  }

  bool has_room() const override {
    return unadmitted_.bytes() < (unadmitted_.short_of_memory() ? 1 : max_unadmitted_bytes) &&
           unanswered_ < max_unanswered_requests;
  }

  void close() override { stage_ = std::max(stage_, Stage::closed); }
  bool finished() const override {
    return stage_ == Stage::cancelled || (stage_ == Stage::closed && unanswered_ == 0);
  }

  void cancel() override {
    if (std::exchange(stage_, Stage::cancelled) != Stage::cancelled && unanswered_ != 0)
      context_->worker.sender.withdraw(queue_, shared_from_this());
  }

  // The flush then tells the listener.
  void check_ownership() override {
    if (!queue_->is_owned())
      context_->worker.sender.run(queue_,
                                  [self = shared_from_this()](runtime::Shard&) { self->flush_later(); });
  }

 private:
  enum class Stage : std::uint8_t { open, closed, cancelled };

  void admit(const core::Publication& publication) override {
    if (!publication.ends_request()) return;
    admitted_bytes_ += publication.part ? publication.part->request_footprint : publication.footprint();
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

  void refuse(const Refusal& why) override {
    if (!refusal_) refusal_ = why;
    flush_later();
  }

  void flush() override {
    const auto keep_alive = shared_from_this();
    unadmitted_.add(-static_cast<std::int64_t>(std::exchange(admitted_bytes_, 0)));
    unanswered_ -= stored_.requests - std::exchange(answered_, stored_.requests);
    if (!listener_) return;
    if (queue_->is_owned()) {
      told_ = stored_;
    } else {
      refusal_ = runtime::ownership_lapsed(queue_->name);
    }
    refusal_ ? std::exchange(listener_, nullptr)(told_, &*refusal_) : listener_(told_, nullptr);
  }

  const ContextRef context_;
  const runtime::QueueRef queue_;
  // The loop's.
  Stage stage_ = Stage::open;

  // The shard's. The listener is null once it has had the refusal.
  Listener listener_;
  PublishTotals stored_;
  PublishTotals told_;
  std::uint64_t answered_ = 0;
  std::uint64_t admitted_bytes_ = 0;
  Outcome refusal_;

  HeldBytes unadmitted_;
  // A request that was refused stays among them, so the session is withdrawn before it is dropped.
  std::atomic<std::uint64_t> unanswered_{0};
};

}  // namespace

std::shared_ptr<PartitionPublisher> open_local_publisher(const ContextRef& context, runtime::QueueRef queue,
                                                         WhenFull when_full,
                                                         PartitionPublisher::Listener listener) {
  auto publisher =
      std::make_shared<LocalPublisher>(context, std::move(queue), when_full, std::move(listener));
  context->track(publisher);
  return publisher;
}

}  // namespace fairlane::service
