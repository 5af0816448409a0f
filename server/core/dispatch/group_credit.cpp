// How many more messages each of a group's consumers may take, and which of them is served first.
#include <algorithm>

#include "server/core/dispatch/group.hpp"

namespace fairlane::core {
namespace {

// In steps, as the number of ranges changes with each delivery.
std::int64_t footprint_of(const Consumer& consumer) {
  constexpr std::uint32_t step = 256;
  return static_cast<std::int64_t>(sizeof(Consumer) + 512 + consumer.name.size() +
                                   sizeof(InFlightRange) * (consumer.ranges - consumer.ranges % step));
}

}  // namespace

std::uint64_t Group::credit(const Consumer& consumer) const {
  return &consumer == reserved_ ? 0 : window_left(consumer);
}

std::uint64_t Group::window_left(const Consumer& consumer) const {
  if (consumer.stopped || consumer.sink_full || consumer.crowded || consumer.paused || consumer.holds_suspect)
    return 0;
  // A consumer that may have hung gets one message at a time, so that it cannot keep stalling many sources
  // that others would serve.
  const std::uint64_t window = is_sidelined(consumer) ? 1 : consumer.max_in_flight;
  return std::min(window - std::min(window, consumer.in_flight), consumer.tag_limit - consumer.next_tag);
}

void Group::book(Consumer& consumer, std::int64_t bytes) {
  if (bytes != consumer.booked_bytes)
    clients_.use_bookkeeping(*consumer.client, bytes - std::exchange(consumer.booked_bytes, bytes));
}

void Group::rerank(Consumer& consumer) {
  book(consumer, footprint_of(consumer));
  consumer.crowded = consumer.ranges > limits_.max_tag_ranges && clients_.over_share(*consumer.client);
  const bool had_credit = consumer.with_credit.is_linked();
  consumer.with_credit.unlink();
  if (consumer.next_tag == consumer.tag_limit && !consumer.starved && !consumer.by_limit.is_linked())
    at_limit_.push_back(consumer);
  const bool isolating = consumer.spans_partitions() && (consumer.holds_suspect || &consumer == reserved_);
  if (std::exchange(consumer.isolating, isolating) != isolating) consumer.sink->isolating(isolating);
  if (credit(consumer) == 0) return;
  consumer.rank = {consumer.silent, consumer.leases, consumer.in_flight};
  with_credit_.insert(consumer);
  if (!had_credit) unblock(consumer);
}

std::uint32_t Group::quantum(const Consumer& consumer) {
  return std::clamp(consumer.max_in_flight / 16, 1U, 32U);
}

void Group::set_silent(Consumer& consumer, bool silent) {
  if (std::exchange(consumer.silent, silent) != silent) count_answering(silent ? -1 : +1);
}

void Group::count_answering(int change) {
  const bool any_before = answering_consumers_ > 0;
  answering_consumers_ += change;
  if (any_before == (answering_consumers_ > 0)) return;
  for (Consumer& consumer : consumers_) rerank(consumer);
}

void Group::set_tag_limit(Consumer& consumer, Tag limit) {
  const bool lower = limit < consumer.tag_limit;
  consumer.tag_limit = std::max(limit, consumer.next_tag);
  if (lower) consumer.sink->limited(consumer.tag_limit);
  consumer.by_limit.unlink();
  relimited_.push_back(consumer);
}

void Group::report_starved() {
  while (!relimited_.empty()) {
    Consumer& consumer = relimited_.front();
    relimited_.pop_front();
    if (consumer.next_tag < consumer.tag_limit) {
      if (std::exchange(consumer.starved, false)) consumer.sink->starved(false);
    } else if (!consumer.starved) {
      at_limit_.push_back(consumer);
    }
  }
  if (at_limit_.empty() || (!wants_credit() && suspects_.empty())) return;
  for (auto next = at_limit_.begin(); next != at_limit_.end();) {
    Consumer& consumer = *next++;
    if (wants_credit() || admits_parked_suspect(consumer)) note_starved(consumer);
  }
}

void Group::note_starved(Consumer& consumer) {
  if (consumer.next_tag < consumer.tag_limit) return;
  // Credit that it could not use would be passed around the partitions without end.
  if (consumer.paused || consumer.holds_suspect ||
      (&consumer == reserved_ && !admits_parked_suspect(consumer)))
    return;
  consumer.by_limit.unlink();
  if (!std::exchange(consumer.starved, true)) consumer.sink->starved(true);
}

}  // namespace fairlane::core
