#include "server/core/dispatch/dispatcher.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

// Keeps a delivery of several messages far below what a client accepts in one response.
constexpr std::uint32_t max_delivery_bytes = 256U << 10;

void count_delivery(const Slice& slice, GroupCounters& publisher, GroupCounters& consumer, Time now) {
  publisher.delivered += slice.count();
  if (slice.delivered_before) {
    publisher.redelivered += slice.count();
  } else {
    publisher.wait.observe(now - slice.run->ready_at, slice.count());
  }
  consumer.consumed += slice.count();
}

}  // namespace

Dispatcher::Dispatcher(const Parts& parts)
    : group_(parts.group),
      unacked_(parts.unacked),
      consumers_(parts.consumers),
      in_flight_(parts.in_flight),
      retries_(parts.retries),
      dead_letters_(parts.dead_letters),
      holds_(parts.holds),
      isolation_(parts.isolation),
      meter_(parts.meter),
      tag_limits_(parts.tag_limits) {
  consumers_.set_listener(*this);
}

void Dispatcher::advance(Time now) {
  end_waits(now);
  suspects_.review_reservation();
  dispatch(now);
  while (suspects_.serve_first(now)) dispatch(now);
  report_starved();
}

void Dispatcher::end_waits(Time now) {
  while (Lane* lane = holds_.release_next_due(now)) check_and_schedule(*lane, now);
  for (const auto& [lane, slices] : retries_.take_due(now)) {
    unschedule(*lane);
    holds_.release(*lane);
    lane->waiting.merge(*slices);
    if (group_.pager != nullptr) group_.pager->touch(*lane, now);
    check_and_schedule(*lane, now);
  }
}

void Dispatcher::check_and_schedule(Lane& lane, Time now) {
  holds_.check(lane, now);
  schedule(lane);
}

void Dispatcher::first_removed(Lane& lane, Time now) {
  // Whatever the lane was held or parked for concerned its first message.
  holds_.release(lane);
  if (lane.hold == Lane::Hold::none && lane.in_flight == 0) lane.forget_failure();
  schedule_.unpark(lane);
  check_and_schedule(lane, now);
}

void Dispatcher::await_load(Lane& lane) {
  if (!schedule_.ahead_of_disk(*lane.share) && group_.pager->demand(lane)) {
    schedule_.await(lane);
  } else {
    schedule_.suspend(*lane.share);
  }
}

Dispatcher::Delivered Dispatcher::deliver(Consumer& consumer, Lane& lane, std::uint64_t max_messages,
                                          std::uint64_t max_cost, Time now) {
  const Slice& first = lane.waiting.front();
  const auto end =
      first.begin + static_cast<std::uint32_t>(std::min<std::uint64_t>(first.count(), max_messages));
  const Run::Prefix prefix = first.run->prefix(first.begin, end, max_cost, max_delivery_bytes);
  Share& share = *lane.share;
  InFlightRange& range = in_flight_.add(consumer, share, lane.waiting.take_front(prefix.count), now);
  const Slice& slice = range.slice;
  if (isolation_.is_suspect(slice)) isolation_.begin(consumer, slice);
  lane.in_flight += prefix.count;
  share.usual_cost = static_cast<std::uint32_t>(prefix.cost == prefix.count ? 1 : prefix.cost / prefix.count);
  if (group_.pager != nullptr)
    group_.pager->served(lane, slice.first_id(), !schedule_.ahead_of_disk(share), now);

  // Messages that were released unseen have been counted already.
  if (!slice.released)
    count_delivery(slice, *share.counters, *consumer.client->find_share(group_.slot)->counters, now);

  consumer.flow =
      consumer.sink->deliver({share.client->name, slice.run->source->name, range.first_tag, slice});
  return {range, prefix.cost};
}

void Dispatcher::after_turn(Lane& lane, Consumer& consumer, Time now) {
  apply_quota(*lane.share);
  if (holds_.needs_check(lane, now)) check_and_schedule(lane, now);
  consumers_.rerank(consumer);
}

Slice Dispatcher::complete(InFlightRange& range, Time now) {
  completing(range, now);
  return recall(range, now);
}

Slice Dispatcher::recall(InFlightRange& range, Time now) {
  Slice slice = range.slice;
  slice.delivered_before = true;
  slice.released = false;
  if (range.consumer->holds_suspect) isolation_.end(*range.consumer);
  Share& share = *group_.lane_of(slice).share;
  in_flight_.remove(range, share, now);
  schedule_.remove_in_flight(share, slice.run->cost(slice.begin, slice.end), now);
  if (share.capped) apply_quota(share);
  return slice;
}

Slice Dispatcher::recall_unseen(InFlightRange& range, Time now) {
  Slice slice = range.slice;
  slice.released = true;
  recall(range, now);
  return slice;
}

void Dispatcher::reconfigure(Share& share) {
  schedule_.set_weight(share, group_.config.weight_of(share.client->name));
  apply_quota(share);
}

void Dispatcher::apply_quota(Share& share) {
  const std::uint32_t quota = share.client->quota.in_flight_messages;
  const bool capped = quota != 0 && share.in_flight >= quota;
  if (capped == share.capped) return;
  if (!capped) uncapped(share);
  schedule_.set_capped(share, capped);
}

void Dispatcher::report_starved() {
  tag_limits_.review_changed();
  if (!tag_limits_.any_reached() || (!wants_credit() && suspects_.empty())) return;
  tag_limits_.for_each_reached([&](Consumer& consumer) {
    if (wants_credit() || suspects_.admits_first(consumer)) note_starved(consumer);
  });
}

void Dispatcher::note_starved(Consumer& consumer) {
  // Credit that the consumer could not use would be passed around the partitions without end.
  if (consumer.paused || consumer.holds_suspect) return;
  if (&consumer == consumers_.reserved() && !suspects_.admits_first(consumer)) return;
  TagLimits::report_starved(consumer);
}

}  // namespace fairlane::core
