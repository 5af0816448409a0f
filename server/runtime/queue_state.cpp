#include "server/runtime/queue_state.hpp"

#include "server/logging/log.hpp"
#include "server/runtime/broker.hpp"
#include "server/runtime/encoding/dead_letters.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

constexpr std::chrono::seconds dead_letter_warning_interval{10};

}  // namespace

QueueState::QueueState(HostedQueue& hosted, const core::Limits& limits, core::Budget& budget)
    : queue(*hosted.config(), limits, budget,
            hosted.config()->storage == model::Storage::durable ? static_cast<Journal*>(this) : nullptr,
            this),
      hosted_(hosted) {}

void QueueState::commit(core::Commit commit) {
  const auto answer = [to = hosted_.shared_from_this()](core::Commit done, model::Outcome outcome) {
    to->shard.post([to, done = std::move(done), outcome = std::move(outcome)](Shard& shard) mutable {
      shard.open_for_publishers(to)->committed(std::move(done), outcome, shard.now());
    });
  };
  hosted_.files->commit(std::move(commit), answer);
}

void QueueState::load(std::vector<core::Load> loads) {
  const auto answer = [to = hosted_.shared_from_this()](std::vector<core::Load> done,
                                                        const model::Outcome& outcome) {
    to->shard.post([to, done = std::move(done), failed = outcome.has_value()](Shard& shard) mutable {
      core::Queue* state = shard.open(to);
      if (state != nullptr)
        failed ? state->load_failed(shard.now()) : state->loaded(std::move(done), shard.now());
    });
  };
  hosted_.files->load(std::move(loads), hosted_.shard.memory(), answer);
}

void QueueState::send(const core::DeadLetter& letter) {
  const auto answer = [this, to = hosted_.shared_from_this(), group = letter.group_number,
                       ticket = letter.ticket](const model::Outcome& outcome) {
    to->shard.post([this, to, group, ticket, outcome](Shard& shard) {
      // `this` is valid only while the queue is open.
      if (shard.open(to) == nullptr) return;
      queue.dead_letter_answered(group, ticket, !outcome, shard.now());
      if (!outcome || shard.now().steady < quiet_until_) return;
      quiet_until_ = shard.now().steady + dead_letter_warning_interval;
      log::warn("dead_letters_kept", "the queue keeps its dead letters for now: " + outcome->message,
                {{"queue", to->name}});
    });
  };
  // If the cluster has given the queue to another broker, this stale copy must not publish dead letters.
  if (!hosted_.is_owned()) return answer(model::moved(hosted_.name));
  core::Publication publication;
  add_dead_letter(publication, hosted_.name, letter, {});
  hosted_.broker.publish_internally({queue.config().dead_letter_queue, std::string(letter.client),
                                     std::move(publication), core::Publisher::WhenFull::pause, answer});
}

}  // namespace fairlane::runtime
