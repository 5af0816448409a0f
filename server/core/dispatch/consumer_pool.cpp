#include "server/core/dispatch/consumer_pool.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::core {
namespace {

// The result grows in steps, because the number of ranges changes with each delivery.
std::int64_t footprint_of(const Consumer& consumer) {
  constexpr std::uint32_t step = 256;
  const std::uint32_t ranges = consumer.range_count - consumer.range_count % step;
  return static_cast<std::int64_t>(sizeof(Consumer) + 512 + consumer.name.size() +
                                   sizeof(InFlightRange) * ranges);
}

}  // namespace

Consumer& ConsumerPool::add(Group& group, const Subscription& subscription, Client& client,
                            DeliverySink& sink) {
  auto* consumer = new Consumer{.group = &group,
                                .sink = &sink,
                                .client = &client,
                                .name = subscription.name,
                                .address = subscription.address,
                                .id = ++last_id_,
                                .max_in_flight = subscription.max_in_flight,
                                .max_in_flight_per_source = subscription.max_in_flight_per_source,
                                .revoke_nacked = subscription.revoke_nacked,
                                .drop_when_silent = subscription.drop_when_silent,
                                .tag_limit = subscription.tag_limit};
  all_.push_back(*consumer);
  ++size_;
  ++client.consumers;
  group_.clients.share(client, group_.slot).counters->subscribed = true;
  total_window_ += consumer->max_in_flight;
  count_answering(+1);
  rerank(*consumer);
  return *consumer;
}

void ConsumerPool::remove(Consumer& consumer, Time now) {
  listener_->unblock(consumer);
  FAIRLANE_CHECK(consumer.in_flight == 0 && consumer.leases == 0);
  if (!consumer.silence) count_answering(-1);
  total_window_ -= consumer.max_in_flight;
  charge_memory(consumer, 0);
  --consumer.client->consumers;
  group_.clients.note_if_idle(*consumer.client, now);
  --size_;
  delete &consumer;
}

void ConsumerPool::set_window(Consumer& consumer, std::uint32_t max_in_flight) {
  total_window_ = total_window_ - consumer.max_in_flight + max_in_flight;
  consumer.max_in_flight = max_in_flight;
  consumer.paused = false;
}

void ConsumerPool::begin_silence(Consumer& consumer, Consumer::Silence silence) {
  if (consumer.silence) return;
  consumer.silence = silence;
  count_answering(-1);
}

void ConsumerPool::end_silence(Consumer& consumer) {
  if (!consumer.silence) return;
  consumer.silence.reset();
  count_answering(+1);
}

void ConsumerPool::rerank(Consumer& consumer) {
  charge_memory(consumer, footprint_of(consumer));
  consumer.fragmented =
      consumer.range_count > group_.limits.max_tag_ranges && group_.clients.over_share(*consumer.client);
  tag_limits_.note_if_reached(consumer);
  const bool isolating = consumer.spans_partitions() && (consumer.holds_suspect || &consumer == reserved_);
  if (std::exchange(consumer.reported_isolating, isolating) != isolating) consumer.sink->isolating(isolating);

  const bool had_credit = consumer.with_credit.is_linked();
  consumer.with_credit.unlink();
  if (credit(consumer) == 0) return;
  consumer.rank = {consumer.silence.has_value(), consumer.leases, consumer.in_flight};
  with_credit_.insert(consumer);
  if (!had_credit) listener_->unblock(consumer);
}

void ConsumerPool::reserve(Consumer* consumer) {
  if (Consumer* previous = std::exchange(reserved_, consumer)) rerank(*previous);
  if (consumer != nullptr) rerank(*consumer);
}

std::uint64_t ConsumerPool::window_left(const Consumer& consumer) const {
  if (!consumer.receiving() || consumer.fragmented || consumer.holds_suspect) return 0;
  // A consumer that may have hung gets one message at a time, so that it cannot keep stalling many sources
  // that others would serve.
  const std::uint64_t window = may_have_hung(consumer) ? 1 : consumer.max_in_flight;
  return std::min(less(window, consumer.in_flight), consumer.tag_limit - consumer.next_tag);
}

void ConsumerPool::charge_memory(Consumer& consumer, std::int64_t bytes) {
  if (bytes != consumer.charged_bytes)
    group_.clients.use_bookkeeping(*consumer.client, bytes - std::exchange(consumer.charged_bytes, bytes));
}

void ConsumerPool::count_answering(int change) {
  const bool any_before = answering_ > 0;
  answering_ += change;
  if (any_before == (answering_ > 0)) return;
  // The window of every silent consumer depends on whether any other one answers.
  for (Consumer& consumer : all_) rerank(consumer);
}

}  // namespace fairlane::core
