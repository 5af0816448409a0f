#include "server/core/dispatch/group.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "server/core/check.hpp"
#include "server/core/dispatch/fifo_group.hpp"
#include "server/core/dispatch/per_source_group.hpp"
#include "server/core/dispatch/relaxed_group.hpp"
#include "server/model/tags.hpp"

namespace fairlane::core {
namespace {

// Keeps a delivery of several messages far below what a client accepts in one response.
constexpr std::uint32_t max_delivery_bytes = 256U << 10;

void count_delivery(const Slice& slice, GroupCounters& publisher, GroupCounters& consumer, Time now) {
  publisher.delivered += slice.count();
  if (slice.handed_out_before) {
    publisher.redelivered += slice.count();
  } else {
    publisher.wait.observe(now - slice.run->ready_at, slice.count());
  }
  consumer.consumed += slice.count();
}

}  // namespace

std::unique_ptr<Group> Group::create(const Setup& setup) {
  if (setup.config.ordering == Ordering::fifo) return std::make_unique<FifoGroup>(setup);
  if (setup.config.ordering == Ordering::relaxed) return std::make_unique<RelaxedGroup>(setup);
  return std::make_unique<PerSourceGroup>(setup);
}

Group::Group(const Setup& setup)
    : name(setup.name),
      number(setup.number),
      slot(setup.slot),
      config_(setup.config),
      pager_(setup.pager),
      limits_(setup.limits),
      clients_(setup.clients),
      owner_(setup.owner),
      ack_timeout_(config_.ack_timeout),
      attempts_(config_.max_attempts, config_.on_max_attempts),
      burials_(setup.dead_letters, number, name) {}

void Group::added(Lane& lane, std::uint64_t messages, Time now) {
  backlog_ += messages;
  lane.share->backlog += messages;
  lane.share->counters->received = true;
  if (needs_examining(lane, now)) {
    unfile(lane);
    return examine(lane, now);
  }
  file(lane);
}

void Group::reconfigure(Time now) {
  if (std::exchange(ack_timeout_, config_.ack_timeout) != config_.ack_timeout) {
    for (InFlightRange& handout : deadlines_)
      handout.deadline = std::min(handout.deadline, now + ack_timeout_);
    for (Consumer& consumer : consumers_) consumer.sink->retime(ack_timeout_);
  }
  const std::pair attempts(config_.max_attempts, config_.on_max_attempts);
  const bool attempts_changed = std::exchange(attempts_, attempts) != attempts;
  for (const auto& client : clients_.all()) {
    Share* share = client->find_share(slot);
    if (share == nullptr) continue;
    rounds_.set_weight(*share, config_.weight_of(client->name));
    apply_quota(*share);
    if (!attempts_changed) continue;
    for (const auto& source : client->sources) {
      Lane* lane = source->find_lane(slot);
      if (lane == nullptr) continue;
      unfile(*lane);
      if (lane->hold == Lane::Hold::halt) release_hold(*lane);
      examine(*lane, now);
    }
  }
}

void Group::apply_quota(Share& share) {
  const std::uint32_t quota = share.client->quota.in_flight_messages;
  const bool capped = quota != 0 && share.in_flight >= quota;
  if (capped == share.capped) return;
  if (!capped) uncapped(share);
  rounds_.set_capped(share, capped);
}

Consumer& Group::join(const Subscription& subscription, Client& client, DeliverySink& sink) {
  auto* consumer = new Consumer{.group = this,
                                .sink = &sink,
                                .client = &client,
                                .name = subscription.name,
                                .address = subscription.address,
                                .id = ++last_consumer_id_,
                                .max_in_flight = subscription.max_in_flight,
                                .max_in_flight_per_source = subscription.max_in_flight_per_source,
                                .revoke_nacked = subscription.revoke_nacked,
                                .drop_when_silent = subscription.drop_when_silent,
                                .tag_limit = subscription.tag_limit};
  consumers_.push_back(*consumer);
  ++consumer_count_;
  ++client.consumers;
  clients_.share(client, slot).counters->subscribed = true;
  total_window_ += consumer->max_in_flight;
  count_answering(+1);
  rerank(*consumer);
  return *consumer;
}

// Calls action(handout, part) for the held parts of `tags`, in order. The action may destroy any handout.
template <class Action>
void Group::for_each_held(Consumer& consumer, TagRange tags, Action action) {
  for (Tag next = tags.first; next < tags.end() && !consumer.in_flight_ranges.empty();) {
    auto found = consumer.in_flight_ranges.begin();
    if (found->key() <= next) found = consumer.in_flight_ranges.upper_bound(next);
    if (found == consumer.in_flight_ranges.end() || found->first_tag >= tags.end()) return;
    const Tag first = std::max(next, found->first_tag);
    next = std::min(tags.end(), found->key());
    action(*found, TagRange{first, next - first});
  }
}

Outcome Group::settle(Consumer& consumer, const Settlement& settlement, Time now) {
  if (auto refusal = check_issued(consumer.next_tag, settlement)) return refusal;
  meter_.advance(now);
  // Between partitions, credit moves without a word from the consumer.
  const bool spoke = !consumer.spans_partitions() || !settlement.acks.empty() || !settlement.nacks.empty() ||
                     !settlement.extensions.empty();
  if (spoke) set_silent(consumer, false);
  const std::uint32_t ranges_before = consumer.ranges;

  for (const TagRange tags : settlement.acks) {
    for_each_held(consumer, tags, [&](InFlightRange& handout, TagRange part) {
      consumer.acked += part.count;
      consumer.last_settled = std::max(consumer.last_settled, part.first);
      finish(isolate(handout, part), Fate::acked, now);
    });
  }
  for (const Nack& nack : settlement.nacks) {
    for_each_held(consumer, nack.tags, [&](InFlightRange& handout, TagRange part) {
      consumer.last_settled = std::max(consumer.last_settled, part.first);
      fail(handout, {Failure::Kind::nack, part, nack.retry_after, nack.reason}, now);
    });
  }
  for (const TagRange tags : without_overlaps(settlement.extensions)) {
    for_each_held(consumer, tags, [&](InFlightRange& handout, TagRange part) {
      InFlightRange& extended = isolate(handout, part);
      extended.deadline = now + config_.ack_timeout;
      extended.by_deadline.unlink();
      deadlines_.push_back(extended);
    });
  }
  if (settlement.max_in_flight != 0) {
    total_window_ = total_window_ - consumer.max_in_flight + settlement.max_in_flight;
    consumer.max_in_flight = settlement.max_in_flight;
    consumer.paused = false;
  }
  if (settlement.release_except) release_all_except(consumer, *settlement.release_except, now);
  if (settlement.tag_limit) set_tag_limit(consumer, *settlement.tag_limit);
  rerank(consumer);
  // Acks of every other message cut a few ranges into very many.
  if (!consumer.crowded || consumer.ranges <= ranges_before) return std::nullopt;
  return Refusal{Reason::memory_full,
                 fmt::format("the consumer's unacked messages lie in {} separate ranges, and the broker has "
                             "no memory for more (max_memory): ack in order, or hold fewer",
                             consumer.ranges),
                 Limit::memory};
}

void Group::release_all_except(Consumer& consumer, const std::vector<TagRange>& kept, Time now) {
  std::vector<InFlightRange*> unseen;
  for (const TagRange tags : issued_except(consumer.next_tag, kept)) {
    for_each_held(consumer, tags,
                  [&](InFlightRange& handout, TagRange part) { unseen.push_back(&isolate(handout, part)); });
  }
  for (; !unseen.empty(); unseen.pop_back()) release(*unseen.back(), now);
  consumer.paused = true;
  consumer.sink->released(consumer.next_tag);
}

void Group::resume(Consumer& consumer) {
  consumer.sink_full = false;
  rerank(consumer);
}

void Group::stop(Consumer& consumer) {
  consumer.stopped = true;
  rerank(consumer);
}

void Group::stop_consumers() {
  for (Consumer& consumer : consumers_) stop(consumer);
}

void Group::revoke_held() {
  for (Consumer& consumer : consumers_) {
    stop(consumer);
    for (const InFlightRange& handout : consumer.in_flight_ranges) consumer.sink->revoke(handout.tags());
  }
}

void Group::leave(Consumer& consumer, Departure departure, Time now) {
  stop(consumer);
  const auto kind = departure == Departure::graceful ? Failure::Kind::returned : Failure::Kind::lost;
  const bool shared = kind == Failure::Kind::lost && !consumer.in_flight_ranges.empty() &&
                      !Isolation::caused_loss(*consumer.in_flight_ranges.begin());
  while (!consumer.in_flight_ranges.empty()) {
    InFlightRange& handout = *consumer.in_flight_ranges.begin();
    fail(handout, {.kind = kind, .tags = handout.tags(), .shared = shared}, now);
  }
  // A consumer that is left alone must not serve suspects only.
  if (reserved_ == &consumer || consumer_count_ == 2) cancel_reservation();
  unblock(consumer);
  FAIRLANE_CHECK(consumer.in_flight == 0 && consumer.leases == 0);
  if (!consumer.silent) count_answering(-1);
  total_window_ -= consumer.max_in_flight;
  book(consumer, 0);
  --consumer.client->consumers;
  clients_.note_if_idle(*consumer.client, now);
  --consumer_count_;
  delete &consumer;
}

void Group::advance(Time now) {
  meter_.advance(now);
  while (!deadlines_.empty() && deadlines_.front().deadline <= now) time_out(deadlines_.front(), now);
  wake(now);
  review_reservation();
  dispatch(now);
  while (serve_parked_suspect(now)) dispatch(now);
  report_starved();
  burials_.send();
}

void Group::time_out(InFlightRange& handout, Time now) {
  Consumer& consumer = *handout.consumer;
  // Behind a proxy, which answers pings for it, nothing else shows that a consumer has frozen.
  if (consumer.silent && handout.first_tag >= consumer.silent_from &&
      (consumer.drop_when_silent || is_sidelined(consumer))) {
    DeliverySink& sink = *consumer.sink;
    leave(consumer, Departure::graceful, now);
    return sink.end(
        {Reason::unresponsive,
         "the consumer has sent nothing through two ack timeouts, so its messages have gone back"});
  }
  const bool shared = !isolation_.caused_timeout(handout, lane_of(handout.slice));
  if (!consumer.silent) {
    consumer.hung_on = handout.slice.first_id();
    consumer.silent_from = consumer.next_tag;
  }
  fail(handout, {.kind = Failure::Kind::timeout, .tags = handout.tags(), .shared = shared}, now);
  set_silent(consumer, true);
  rerank(consumer);
}

Time Group::next_deadline() const {
  return std::min({next_retry(), deadlines_.empty() ? never : deadlines_.front().deadline,
                   sleeping_.empty() ? never : sleeping_.begin()->first.first,
                   resting_.empty() ? never : resting_.begin()->first});
}

void Group::end_consumers(const Refusal& why, Time now) {
  while (!consumers_.empty()) {
    DeliverySink& sink = *consumers_.front().sink;
    leave(consumers_.front(), Departure::graceful, now);
    sink.end(why);
  }
}

Group::Turn Group::hand_out(Consumer& consumer, Lane& lane, std::uint64_t max_messages,
                            std::uint64_t max_cost, Time now) {
  const Slice& first = lane.waiting.front();
  const auto end =
      first.begin + static_cast<std::uint32_t>(std::min<std::uint64_t>(first.count(), max_messages));
  const Run::Prefix prefix = first.run->prefix(first.begin, end, max_cost, max_delivery_bytes);
  auto* handout = new InFlightRange{lane.waiting.take_front(prefix.count), &consumer, consumer.next_tag, now,
                                    now + ack_timeout_};
  const Slice& slice = handout->slice;
  if (isolation_.is_suspect(slice)) isolation_.begin(consumer, slice);
  consumer.in_flight_ranges.push_back(*handout);
  ++consumer.ranges;
  deadlines_.push_back(*handout);
  consumer.next_tag = consumer.next_tag + prefix.count;
  Share& share = *lane.share;
  for (std::uint64_t* total : {&consumer.in_flight, &share.in_flight, &in_flight_}) *total += prefix.count;
  lane.in_flight += prefix.count;
  share.usual_cost = static_cast<std::uint32_t>(prefix.cost == prefix.count ? 1 : prefix.cost / prefix.count);
  if (pager_ != nullptr) pager_->served(lane, slice.first_id(), !rounds_.ahead_of_disk(share), now);

  // A delivery that was released stands for this one.
  if (!slice.released)
    count_delivery(slice, *share.counters, *consumer.client->find_share(slot)->counters, now);

  const Delivery delivery{share.client->name, slice.run->source->name, handout->first_tag, slice};
  consumer.sink_full = consumer.sink->deliver(delivery) == DeliverySink::Flow::full;
  return {*handout, prefix.cost};
}

void Group::after_turn(Lane& lane, Consumer& consumer, Time now) {
  apply_quota(*lane.share);
  if (needs_examining(lane, now)) examine(lane, now);
  rerank(consumer);
}

InFlightRange& Group::split_front(InFlightRange& handout, std::uint64_t messages) {
  auto* front = new InFlightRange{handout.slice.take_front(static_cast<std::uint32_t>(messages)),
                                  handout.consumer, handout.first_tag, handout.since, handout.deadline};
  handout.first_tag = handout.first_tag + messages;
  ++handout.consumer->ranges;
  auto& by_tag = handout.consumer->in_flight_ranges;
  by_tag.insert_before(by_tag.iterator_to(handout), *front);
  deadlines_.insert(deadlines_.iterator_to(handout), *front);
  if (handout.in_lane.is_linked()) {
    auto& in_lane = lane_of(handout.slice).in_flight_ranges;
    in_lane.insert(in_lane.iterator_to(handout), *front);
  }
  return *front;
}

InFlightRange& Group::isolate(InFlightRange& handout, TagRange tags) {
  if (handout.first_tag < tags.first) split_front(handout, tags.first - handout.first_tag);
  return tags.end() < handout.key() ? split_front(handout, tags.count) : handout;
}

Slice Group::recall(InFlightRange& handout, Time now) {
  Slice slice = handout.slice;
  slice.handed_out_before = true;
  slice.released = false;
  Share& share = *lane_of(slice).share;
  for (std::uint64_t* total : {&handout.consumer->in_flight, &share.in_flight, &in_flight_})
    *total -= slice.count();
  share.counters->worker_seconds +=
      std::chrono::duration<double>(now - handout.since).count() * slice.count();
  rounds_.landed(share, slice.run->cost(slice.begin, slice.end), now);
  if (share.capped) apply_quota(share);
  if (handout.consumer->holds_suspect) isolation_.end(*handout.consumer);
  --handout.consumer->ranges;
  delete &handout;
  return slice;
}

Slice Group::recall_unseen(InFlightRange& handout, Time now) {
  Slice slice = handout.slice;
  slice.released = true;
  recall(handout, now);
  return slice;
}

void Group::finish(InFlightRange& handout, Fate fate, Time now) {
  finishing(handout, now);
  finish(recall(handout, now), fate, now);
}

void Group::finish(const Slice& slice, Fate fate, Time now) {
  finish(*slice.run->source, span_of(slice), slice.run, fate, now);
  clients_.drop(slice);
}

void Group::finish(Source& source, const Span& span, const Run* run, Fate fate, Time now) {
  Share& share = *source.find_lane(slot)->share;
  share.counters->finished[static_cast<std::size_t>(fate)] += span.count;
  share.backlog -= span.count;
  backlog_ -= span.count;
  last_failures_.erase(span);
  owner_.finished(*this, source, span, run, now);
}

Time Group::charge(Slice& slice, const Failure& failure, Time now) {
  if (failure.kind == Failure::Kind::returned) return now;
  if (failure.kind == Failure::Kind::nack) slice.suspicion = 0;
  if (failure.kind == Failure::Kind::lost || failure.shared) Isolation::raise_suspicion(slice);
  if (failure.shared) return now;
  // An attempt is one more than this, and has to fit its field too.
  if (slice.failures < UINT32_MAX - 1) ++slice.failures;
  const Time retry_at = now + backoff(slice, failure);
  FailedSpan failed{span_of(slice), retry_at, std::string(reason_of(slice, failure))};
  owner_.failed(*this, failed, now);
  last_failures_.set(*slice.run->source, std::move(failed));
  return retry_at;
}

Duration Group::backoff(const Slice& slice, const Failure& failure) const {
  if (failure.kind != Failure::Kind::nack || exhausted(slice.failures)) return {};
  if (failure.retry_after) return *failure.retry_after;
  Duration wait = limits_.retry_backoff;
  for (std::uint32_t doubled = 1; doubled < std::min(slice.failures, 64U); ++doubled) {
    wait = std::min(2 * wait, limits_.max_retry_backoff);
  }
  return wait;
}

std::string_view Group::reason_of(const Slice& slice, const Failure& failure) const {
  if (failure.kind == Failure::Kind::timeout) return "ack timeout";
  if (failure.kind == Failure::Kind::lost) return "consumer lost";
  // The last one goes with the dead letter, so it is always kept.
  if (exhausted(slice.failures)) return failure.reason.empty() ? plain_nack : failure.reason;
  return last_failures_.has_room_for_reason(*slice.run->source->client) ? failure.reason : "";
}

}  // namespace fairlane::core
