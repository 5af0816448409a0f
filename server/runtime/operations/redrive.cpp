#include "server/runtime/operations/redrive.hpp"

#include <deque>
#include <map>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/broker.hpp"
#include "server/runtime/encoding/dead_letters.hpp"
#include "server/runtime/operations/peek.hpp"
#include "server/runtime/queue_state.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

constexpr std::uint64_t messages_per_peek = 1000;
// Requests are small, so that a queue with little room still accepts them.
constexpr std::uint64_t request_bytes = 64 << 10;

class Redrive : public std::enable_shared_from_this<Redrive> {
 public:
  Redrive(QueueRef queue, RedriveRequest request, std::function<bool()> cancelled,
          std::function<void(model::Result<std::uint64_t>)> done)
      : queue_(std::move(queue)),
        request_(std::move(request)),
        cancelled_(std::move(cancelled)),
        done_(std::move(done)) {}

  void start() {
    QueueState* state = queue_->shard.open_state(queue_);
    if (state == nullptr) return done_(Shard::why_closed(*queue_));
    const auto group = state->queue.find_group(request_.scope.group);
    if (const auto* refusal = std::get_if<model::Refusal>(&group)) return done_(*refusal);
    // Two concurrent redrives would each move the same messages.
    if (!state->redrive.expired())
      return done_(model::Refusal{model::Reason::conflict,
                                  fmt::format("queue {} is being redriven already", quote(queue_->name))});
    state->redrive = running_;
    request_.scope.group = std::get<core::Group*>(group)->name;
    end_ = state->queue.next_id();
    step();
  }

 private:
  struct Letter {
    std::string client;
    std::string source;
    model::MessageId id;
    ParsedDeadLetter message;
  };

  void step() {
    if (cancelled_() || moved_ == request_.most) return finish(std::nullopt);
    if (!letters_.empty()) return send_batch();
    peek(queue_, {request_.scope, {}, std::min(messages_per_peek, request_.most - moved_)},
         std::bind_front(&Redrive::peeked, shared_from_this()));
  }

  void peeked(const model::Result<std::vector<core::Peeked>>& result) {
    if (const auto* refusal = std::get_if<model::Refusal>(&result)) return finish(*refusal);
    for (const core::Peeked& entry : std::get<0>(result)) {
      const model::Run& run = *entry.run;
      for (std::uint32_t i = entry.slice.begin; i < entry.slice.end && run.first_id + i < end_; ++i) {
        ParsedDeadLetter& message = letters_
                                        .emplace_back(Letter{entry.client, entry.source, run.first_id + i,
                                                             parse_dead_letter(run.encoded(i, i + 1))})
                                        .message;
        if (!request_.to_queue.empty()) message = {request_.to_queue, "", std::move(message.entry)};
      }
    }
    letters_.empty() ? finish(std::nullopt) : send_batch();
  }

  model::Outcome resolve_target(const Letter& letter, std::shared_ptr<const model::QueueConfig>& config,
                                core::Publication& publication) const {
    const auto conflict = [&](std::string_view why) {
      return model::Refusal{
          model::Reason::conflict,
          fmt::format("message {} {}; to_queue can send it elsewhere", letter.id.value, why)};
    };
    const ParsedDeadLetter& message = letter.message;
    if (message.queue.empty()) return conflict("is not a dead letter");
    if (auto refusal = request_.check_target(message.queue)) return refusal;
    config = queue_->broker.config_of(message.queue);
    if (!config) return model::unknown_queue(message.queue);
    if (!request_.to_queue.empty()) return std::nullopt;

    // Anybody who may publish to this queue can forge dead-letter headers, so they are checked.
    if (config->dead_letter_queue != model::queue_of(queue_->name))
      return conflict(
          fmt::format("names queue {}, whose dead-letter queue this is not", quote(message.queue)));
    const auto group = config->groups.find(message.group);
    if (group == config->groups.end())
      return conflict(fmt::format("is of group {}, which is gone", quote(message.group)));
    publication.only_group = group->second;
    return std::nullopt;
  }

  // Publishes the leading letters that have the same client, target queue and group.
  void send_batch() {
    const Letter& first = letters_.front();
    std::shared_ptr<const model::QueueConfig> config;
    core::Publication publication;
    if (auto refusal = resolve_target(first, config, publication)) return finish(std::move(refusal));
    const model::Quota& quota = config->quota_of(first.client);
    const std::uint64_t most_bytes =
        std::min({request_bytes, config->max_bytes / 8,
                  quota.backlog_bytes != 0 ? quota.backlog_bytes / 8 : UINT64_MAX});
    // A request that the quota refuses is sent again, so no partition may have stored a part of it.
    const bool one_source = config->partitions > 1 && quota.messages_per_second != 0;
    for (const Letter& letter : letters_) {
      if (one_source && letter.source != first.source) break;
      if (letter.client != first.client || letter.message.queue != first.message.queue ||
          letter.message.group != first.message.group)
        break;
      publication.add(letter.source, run_of(letter.message.entry, {}));
      if (publication.footprint() >= most_bytes || publication.messages() == quota.messages_per_second) break;
    }
    const std::uint64_t count = publication.messages();
    const auto done = [self = shared_from_this(), count](const model::Outcome& refusal) {
      self->queue_->shard.post([self, count, refusal](Shard&) { self->sent(count, refusal); });
    };
    queue_->broker.publish_internally(
        {first.message.queue, first.client, std::move(publication), core::Publisher::WhenFull::refuse, done});
  }

  void sent(std::uint64_t count, const model::Outcome& refusal) {
    if (refusal && refusal->reason == model::Reason::rate_exceeded) {
      return queue_->shard.run_after(std::chrono::milliseconds(20),
                                     make_command([self = shared_from_this()](Shard&) { self->step(); }));
    }
    if (refusal) return finish(refusal);
    core::Queue* state = queue_->shard.open(queue_);
    if (state == nullptr) return finish(Shard::why_closed(*queue_));
    const std::string client = letters_.front().client;
    std::map<std::string, model::MessageId> last_ids;
    for (moved_ += count; count > 0; --count, letters_.pop_front())
      last_ids[letters_.front().source] = letters_.front().id;
    for (const auto& [source, id] : last_ids)
      state->purge({request_.scope.group, client, source}, queue_->shard.now(), id + 1);
    step();
  }

  void finish(model::Outcome refusal) {
    running_.reset();
    if (refusal)
      refusal->message = fmt::format("stopped after moving {} message(s): {}", moved_, refusal->message);
    core::Queue* state = queue_->shard.open(queue_);
    if (state == nullptr) return done_(refusal.value_or(Shard::why_closed(*queue_)));
    state->when_synced([done = done_, moved = moved_, refusal](const model::Outcome& failure) {
      done(refusal   ? model::Result<std::uint64_t>(*refusal)
           : failure ? model::Result<std::uint64_t>(*failure)
                     : model::Result<std::uint64_t>(moved));
    });
  }

  const QueueRef queue_;
  RedriveRequest request_;
  const std::function<bool()> cancelled_;
  const std::function<void(model::Result<std::uint64_t>)> done_;
  std::shared_ptr<void> running_ = std::make_shared<int>();
  // Messages from this id on are not moved, or one that fails again at once would go round for ever.
  model::MessageId end_;
  std::deque<Letter> letters_;
  std::uint64_t moved_ = 0;
};

}  // namespace

void redrive(const QueueRef& queue, RedriveRequest request, std::function<bool()> cancelled,
             std::function<void(model::Result<std::uint64_t>)> done) {
  std::make_shared<Redrive>(queue, std::move(request), std::move(cancelled), std::move(done))->start();
}

}  // namespace fairlane::runtime
