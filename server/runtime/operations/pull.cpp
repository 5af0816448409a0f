#include "server/runtime/operations/pull.hpp"

#include <random>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/runtime/broker.hpp"
#include "server/runtime/queue_state.hpp"

namespace fairlane::runtime {
namespace {

// A wait that ends while messages are coming from the disk goes on in these steps, for a second at most.
constexpr std::chrono::milliseconds extension{1};
constexpr int max_extensions = 1000;

// Receipts are random, so that one from before a restart matches nothing.
std::string new_receipt() {
  thread_local std::mt19937_64 random = [] {
    std::random_device device;
    std::seed_seq seed{device(), device(), device(), device()};
    return std::mt19937_64(seed);
  }();
  return fmt::format("{:016x}{:016x}", random(), random());
}

}  // namespace

void Pull::start(const model::Subscription& subscription, model::Duration wait) {
  const QueueRef queue = queue_.lock();
  QueueState* state = shard_.open_state(queue);
  if (state == nullptr) return end(Shard::why_closed(*queue));
  if (state->pulls.size() >= queue->broker.settings().max_streams) {
    return end({model::Reason::too_many_streams,
                fmt::format("queue {} has {} pulls that are not settled (max_streams)", quote(queue->name),
                            state->pulls.size()),
                model::Limit::streams});
  }
  const std::uint32_t own = state->queue.consumers_of(subscription.client);
  if (own >= queue->broker.settings().max_streams_per_client) {
    return end(
        {model::Reason::too_many_streams,
         fmt::format("client {} has {} consumers and unsettled pulls in queue {} (max_streams_per_client)",
                     quote(subscription.client), own, quote(queue->name)),
         model::Limit::streams_per_client});
  }
  const auto result = state->queue.subscribe(subscription, *this);
  if (const auto* refusal = std::get_if<model::Refusal>(&result)) return end(*refusal);
  consumer_ = std::get<core::Consumer*>(result);
  receipt_ = new_receipt();
  state->pulls[receipt_] = shared_from_this();
  give_up_after(wait, max_extensions);
}

void Pull::give_up_after(model::Duration wait, int extensions) {
  timer_ = shard_.start_timer(wait, make_command([weak = weak_from_this(), extensions](Shard& shard) {
                                const auto self = weak.lock();
                                if (!self || !self->answer_ || self->consumer_ == nullptr) return;
                                if (extensions > 0 && shard.open(self->queue_.lock())->loading())
                                  return self->give_up_after(extension, extensions - 1);
                                self->leave();
                                std::exchange(self->answer_, nullptr)->send("");
                              }));
}

void Pull::cancel() {
  if (std::exchange(answer_, nullptr)) leave();
}

core::DeliverySink::Flow Pull::deliver(const core::Delivery& delivery) {
  flush_later();
  return answer_->add(delivery);
}

void Pull::revoke(model::TagRange) {
  shard_.post([self = shared_from_this()](Shard&) {
    if (self->consumer_ != nullptr && self->consumer_->in_flight == 0) self->leave();
  });
}

void Pull::end(const model::Refusal& why) {
  consumer_ = nullptr;
  timer_.reset();
  if (answer_) std::exchange(answer_, nullptr)->refuse(why);
  shard_.post([self = shared_from_this()](Shard&) { self->leave(); });
}

// This runs at the end of the cycle that delivered, before the queue can deliver again.
void Pull::flush() {
  if (!answer_) return;
  consumer_->group->stop(*consumer_);
  timer_.reset();
  std::exchange(answer_, nullptr)->send(receipt_);
}

void Pull::leave() {
  const QueueRef queue = queue_.lock();
  QueueState* state = queue ? shard_.open_state(queue) : nullptr;
  if (state == nullptr) return;
  if (consumer_ != nullptr)
    state->queue.leave(*std::exchange(consumer_, nullptr), model::Departure::graceful, shard_.now());
  shard_.keep_alive(shared_from_this());
  timer_.reset();
  state->pulls.erase(receipt_);
}

void Pull::settle(const QueueRef& queue, const std::string& client, const std::string& receipt,
                  const model::Settlement& settlement,
                  const std::function<void(model::Result<model::Settled>)>& done) {
  QueueState* state = queue->shard.open_state(queue);
  if (state == nullptr) return done(Shard::why_closed(*queue));
  model::Settled settled;
  const auto found = state->pulls.find(receipt);
  core::Consumer* consumer = found != state->pulls.end() ? found->second->consumer_ : nullptr;
  if (consumer != nullptr && consumer->client->name == client) {
    const std::uint64_t before = consumer->acked;
    if (auto refusal = state->queue.settle(*consumer, settlement, queue->shard.now())) return done(*refusal);
    settled = {consumer->acked - before, consumer->in_flight};
    if (settled.held == 0) found->second->leave();
  }
  // A repeated call also waits until the acks of the first call are synced.
  state->queue.when_synced([settled, done](const model::Outcome& failure) {
    done(failure ? model::Result<model::Settled>(*failure) : settled);
  });
}

}  // namespace fairlane::runtime
