#include "server/core/dispatch/group.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/check.hpp"
#include "server/core/dispatch/fifo_dispatcher.hpp"
#include "server/core/dispatch/per_source_dispatcher.hpp"
#include "server/core/dispatch/relaxed_dispatcher.hpp"
#include "server/model/tags.hpp"

namespace fairlane::core {
namespace {

std::unique_ptr<Dispatcher> make_dispatcher(const Dispatcher::Parts& parts) {
  if (parts.group.config.ordering == Ordering::fifo) return std::make_unique<FifoDispatcher>(parts);
  if (parts.group.config.ordering == Ordering::relaxed) return std::make_unique<RelaxedDispatcher>(parts);
  return std::make_unique<PerSourceDispatcher>(parts);
}

Refusal too_many_ranges(const Consumer& consumer) {
  return {Reason::memory_full,
          fmt::format("the consumer's unacked messages lie in {} separate ranges, and the broker has "
                      "no memory for more (max_memory): ack in order, or hold fewer",
                      consumer.range_count),
          Limit::memory};
}

}  // namespace

Group::Group(std::string group_name, const GroupContext& context, DeadLetters* dead_letters)
    : name(std::move(group_name)),
      context(context),
      dead_letters_(dead_letters, context.number, name, last_failures_),
      dispatcher_(make_dispatcher({context, unacked_, tag_limits_, consumers_, in_flight_, retries_,
                                   dead_letters_, holds_, isolation_, meter_})),
      attempts_(context.config.max_attempts, context.config.on_max_attempts) {}

void Group::added(Lane& lane, std::uint64_t messages, Time now) {
  unacked_.add(*lane.share, messages);
  if (!holds_.needs_check(lane, now)) return dispatcher_->schedule(lane);
  dispatcher_->unschedule(lane);
  dispatcher_->check_and_schedule(lane, now);
}

void Group::restore_failure(const Source& source, Lane& lane, FailedSpan failed, Time now) {
  if (failed.retry_at > now) holds_.restore_backoff(lane, *failed.retry_at);
  last_failures_.set(source, std::move(failed));
}

void Group::reconfigure(Time now) {
  const QueueConfig& config = context.config;
  if (in_flight_.set_ack_timeout(config.ack_timeout, now)) {
    for (Consumer& consumer : consumers_.all()) consumer.sink->retime(config.ack_timeout);
  }
  const std::pair attempts(config.max_attempts, config.on_max_attempts);
  const bool attempts_changed = std::exchange(attempts_, attempts) != attempts;
  for (const auto& client : context.clients.all()) {
    Share* share = client->find_share(context.slot);
    if (share == nullptr) continue;
    dispatcher_->reconfigure(*share);
    if (!attempts_changed) continue;
    for (const auto& source : client->sources) {
      Lane* lane = source->find_lane(context.slot);
      if (lane == nullptr) continue;
      dispatcher_->unschedule(*lane);
      if (lane->hold == Lane::Hold::halt) holds_.release(*lane);
      dispatcher_->check_and_schedule(*lane, now);
    }
  }
}

Outcome Group::settle(Consumer& consumer, const Settlement& settlement, Time now) {
  if (auto refusal = check_issued(consumer.next_tag, settlement)) return refusal;
  meter_.advance(now);
  // The broker itself sends the requests that move credit between partitions, so those prove nothing.
  const bool answered = !consumer.spans_partitions() || !settlement.acks.empty() ||
                        !settlement.nacks.empty() || !settlement.extensions.empty();
  if (answered) consumers_.end_silence(consumer);
  const std::uint32_t ranges_before = consumer.range_count;

  for (const TagRange tags : settlement.acks) {
    InFlightRanges::for_each_held(consumer, tags, [&](InFlightRange& range, TagRange part) {
      consumer.acked += part.count;
      consumer.last_settled = std::max(consumer.last_settled, part.first);
      finish_in_flight(range, part, Disposition::acked, now);
    });
  }
  for (const Nack& nack : settlement.nacks) {
    InFlightRanges::for_each_held(consumer, nack.tags, [&](InFlightRange& range, TagRange part) {
      consumer.last_settled = std::max(consumer.last_settled, part.first);
      dispatcher_->fail(range, {Failure::Kind::nack, part, nack.retry_after, nack.reason}, now);
    });
  }
  for (const TagRange tags : without_overlaps(settlement.extensions)) {
    InFlightRanges::for_each_held(consumer, tags, [&](InFlightRange& range, TagRange part) {
      in_flight_.extend(in_flight_.split_out(range, part), now);
    });
  }
  if (settlement.max_in_flight != 0) consumers_.set_window(consumer, settlement.max_in_flight);
  if (settlement.release_except) release_all_except(consumer, *settlement.release_except, now);
  if (settlement.tag_limit) tag_limits_.set(consumer, *settlement.tag_limit);
  consumers_.rerank(consumer);
  // Acks of every other message cut a few ranges into very many.
  if (consumer.fragmented && consumer.range_count > ranges_before) return too_many_ranges(consumer);
  return std::nullopt;
}

void Group::release_all_except(Consumer& consumer, const std::vector<TagRange>& kept, Time now) {
  std::vector<InFlightRange*> unseen;
  for (const TagRange tags : issued_except(consumer.next_tag, kept)) {
    InFlightRanges::for_each_held(consumer, tags, [&](InFlightRange& range, TagRange part) {
      unseen.push_back(&in_flight_.split_out(range, part));
    });
  }
  for (; !unseen.empty(); unseen.pop_back()) dispatcher_->release(*unseen.back(), now);
  consumer.paused = true;
  consumer.sink->released(consumer.next_tag);
}

void Group::resume(Consumer& consumer) {
  consumer.flow = DeliverySink::Flow::open;
  consumers_.rerank(consumer);
}

void Group::stop(Consumer& consumer) {
  consumer.stopped = true;
  consumers_.rerank(consumer);
}

void Group::leave(Consumer& consumer, Departure departure, Time now) {
  stop(consumer);
  const auto kind = departure == Departure::graceful ? Failure::Kind::returned : Failure::Kind::lost;
  const bool shared = kind == Failure::Kind::lost && !consumer.in_flight_ranges.empty() &&
                      !Isolation::caused_loss(*consumer.in_flight_ranges.begin());
  while (!consumer.in_flight_ranges.empty()) {
    InFlightRange& range = *consumer.in_flight_ranges.begin();
    dispatcher_->fail(range, {.kind = kind, .tags = range.tags(), .shared = shared}, now);
  }
  dispatcher_->consumer_leaving(consumer);
  consumers_.remove(consumer, now);
}

void Group::stop_consumers() {
  for (Consumer& consumer : consumers_.all()) stop(consumer);
}

void Group::revoke_held() {
  for (Consumer& consumer : consumers_.all()) {
    stop(consumer);
    for (const InFlightRange& range : consumer.in_flight_ranges) consumer.sink->revoke(range.tags());
  }
}

void Group::end_consumers(const Refusal& why, Time now) {
  while (!consumers_.all().empty()) {
    Consumer& consumer = consumers_.all().front();
    DeliverySink& sink = *consumer.sink;
    leave(consumer, Departure::graceful, now);
    sink.end(why);
  }
}

std::uint64_t Group::remove(const Selection& selection, std::span<Source* const> sources,
                            Disposition disposition, Time now) {
  const std::uint64_t before = unacked_.count();
  // The waiting messages go first, so that removing the others does not bring them to the front of a lane.
  for (Source* source : sources) {
    if (Lane* lane = source->find_lane(context.slot))
      finish_waiting(*source, *lane, selection.below, disposition, now);
  }
  InFlightRanges::ByDeadline& ranges = in_flight_.by_deadline();
  for (auto next = ranges.begin(); next != ranges.end();) {
    InFlightRange& range = *next++;
    const TagRange tags{range.first_tag, selection.count_in(range.slice)};
    if (tags.count == 0) continue;
    Consumer& consumer = *range.consumer;
    consumer.sink->revoke(tags);
    finish_in_flight(range, tags, disposition, now);
    consumers_.rerank(consumer);
  }
  retries_.remove(selection, [&](const Slice& slice) { unacked_.finish(slice, disposition, now); });
  dead_letters_.remove(selection, [&](const Slice& slice) { finish_dead_letter(slice, disposition, now); });
  return before - unacked_.count();
}

void Group::finish_in_flight(InFlightRange& range, TagRange tags, Disposition disposition, Time now) {
  unacked_.finish(dispatcher_->complete(in_flight_.split_out(range, tags), now), disposition, now);
}

void Group::finish_waiting(Source& source, Lane& lane, MessageId below, Disposition disposition, Time now) {
  if (lane.empty() || lane.front().first >= below) return;
  dispatcher_->unschedule(lane);
  while (!lane.empty()) {
    Span span = lane.front();
    if (span.first >= below) break;
    span.count = std::min(span.count, below - span.first);
    if (lane.waiting.empty()) {
      context.pager->pop_front(lane, span.count);
      unacked_.finish(source, span, nullptr, disposition, now);
    } else {
      unacked_.finish(lane.waiting.take_front(static_cast<std::uint32_t>(span.count)), disposition, now);
    }
  }
  dispatcher_->first_removed(lane, now);
}

void Group::finish_dead_letter(const Slice& slice, Disposition disposition, Time now) {
  Lane& lane = context.lane_of(slice);
  unacked_.finish(slice, disposition, now);
  if (LaneHolds::dead_letter_finished(lane)) dispatcher_->check_and_schedule(lane, now);
}

bool Group::resume_source(Source& source, bool skip, Time now) {
  Lane* lane = source.find_lane(context.slot);
  if (lane == nullptr || lane->hold != Lane::Hold::halt) return false;
  if (skip && context.config.dead_letter_queue.empty()) {
    finish_waiting(source, *lane, lane->front().first + 1, Disposition::purged, now);
    return true;
  }
  holds_.release(*lane);
  lane->skips = skip;
  if (!skip) retries_.reset_first_attempts(*lane, now);
  dispatcher_->check_and_schedule(*lane, now);
  return true;
}

void Group::dead_letter_answered(std::uint64_t ticket, bool stored, Time now) {
  const std::optional<Slice> slice = dead_letters_.take_answered(ticket);
  if (!slice) return;
  stored ? finish_dead_letter(*slice, Disposition::dead_lettered, now)
         : holds_.dead_letter_refused(*slice, now);
}

void Group::drop_all() {
  FAIRLANE_CHECK(consumers_.size() == 0);
  for_each_outside_lane([&](const OutsideLane& outside) { context.clients.drop(outside.slice); });
  Selection().for_each_source(context.clients, [&](Source& source) {
    Lane* lane = source.find_lane(context.slot);
    for (; lane != nullptr && !lane->waiting.empty(); lane->waiting.pop_front())
      context.clients.drop(lane->waiting.front());
  });
}

void Group::advance(Time now) {
  meter_.advance(now);
  while (in_flight_.next_deadline() <= now) time_out(in_flight_.by_deadline().front(), now);
  dispatcher_->advance(now);
  dead_letters_.send();
}

void Group::time_out(InFlightRange& range, Time now) {
  Consumer& consumer = *range.consumer;
  // A proxy answers pings for the consumer behind it, so a second timeout is the only sign that it has
  // frozen.
  if (consumer.silence && range.first_tag >= consumer.silence->first_tag &&
      (consumer.drop_when_silent || consumers_.may_have_hung(consumer))) {
    DeliverySink& sink = *consumer.sink;
    leave(consumer, Departure::graceful, now);
    return sink.end(
        {Reason::unresponsive,
         "the consumer has sent nothing through two ack timeouts, so its messages have gone back"});
  }
  const bool shared = !isolation_.caused_timeout(range, context.lane_of(range.slice));
  const Consumer::Silence silence{range.slice.first_id(), consumer.next_tag};
  dispatcher_->fail(range, {.kind = Failure::Kind::timeout, .tags = range.tags(), .shared = shared}, now);
  consumers_.begin_silence(consumer, silence);
  consumers_.rerank(consumer);
}

Time Group::next_deadline() const {
  return std::min({dispatcher_->next_deadline(), in_flight_.next_deadline(), holds_.next_deadline(),
                   retries_.next_deadline()});
}

GroupStats Group::summary() const {
  return {name, unacked_.count(), in_flight_.messages(), consumers_.size(), holds_.halted_lanes()};
}

void Group::for_each_outside_lane(const std::function<void(const OutsideLane&)>& visit) const {
  for (const InFlightRange& range : in_flight_.by_deadline()) visit({range.slice, &range, std::nullopt});
  for (const auto& [until, slice] : retries_.waiting()) visit({slice, nullptr, until});
  dead_letters_.for_each([&](const Slice& slice) { visit({slice, nullptr, std::nullopt}); });
}

}  // namespace fairlane::core
