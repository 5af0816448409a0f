// What keeps a group's messages from going out, and what takes them away without an ack.
#include <algorithm>

#include <absl/container/flat_hash_map.h>

#include "server/core/check.hpp"
#include "server/core/dispatch/group.hpp"

namespace fairlane::core {
namespace {

// After the dead-letter queue has refused a message.
constexpr std::chrono::seconds burial_backoff{1};

// How many of the slice's first messages are selected.
std::uint32_t selected(const Selection& selection, const Slice& slice) {
  if (slice.first_id() >= selection.below || !selection.has(*slice.run->source)) return 0;
  return static_cast<std::uint32_t>(
      std::min<std::uint64_t>(slice.count(), selection.below - slice.first_id()));
}

}  // namespace

std::uint64_t Group::may_go(const Lane& lane, Time now) const {
  if (lane.waiting.empty()) return 0;
  if (delayed(lane, now) || exhausted(lane.waiting.front().failures)) return 0;
  const std::uint64_t quota = lane.share->client->quota.in_flight_messages;
  const std::uint64_t most = quota == 0 ? UINT64_MAX : quota - std::min(quota, lane.share->in_flight);
  if (now >= restored_retries_end_) return most;
  return restored_retry(lane, now) ? 0 : std::min(most, last_failures_.alike(lane.front()));
}

void Group::restore_failure(const Source& source, Lane& lane, FailedSpan failed, Time now) {
  const Time retry_at = failed.retry_at.value_or(now);
  last_failures_.set(source, std::move(failed));
  if (retry_at <= now) return;
  if (!has_leases()) {
    restored_retries_end_ = std::max(restored_retries_end_, retry_at);
  } else if (lane.hold == Lane::Hold::none || (lane.hold == Lane::Hold::backoff && lane.until < retry_at)) {
    release_hold(lane);
    hold_until(lane, Lane::Hold::backoff, retry_at);
  }
}

std::optional<Time> Group::pending_retry(MessageId id, Time now) const {
  const FailedSpan* failed = last_failures_.find(id);
  return failed != nullptr && failed->retry_at > now ? failed->retry_at : std::nullopt;
}

Slice Group::take_alike(Lane& lane) {
  const Slice slice = lane.waiting.take_front(static_cast<std::uint32_t>(last_failures_.alike(lane.front())));
  // It may come back, and then has to find the messages before it in memory.
  if (lane.shelf) lane.shelf->evictable_from = std::max(lane.shelf->evictable_from, span_of(slice).end());
  return slice;
}

void Group::examine(Lane& lane, Time now) {
  const bool leased = has_leases();
  while (lane.hold == Lane::Hold::none && !lane.empty()) {
    if (delayed(lane, now)) {
      hold_until(lane, Lane::Hold::delay, lane.waiting.front().run->ready_at);
      break;
    }
    if (const std::optional<Time> until = restored_retry(lane, now)) {
      rest(take_alike(lane), *until);
      continue;
    }
    // With a lease, the messages before it get their chance first.
    if (config_.max_attempts == 0 || !exhausted(lane.front_failures()) || (leased && lane.in_flight > 0))
      break;
    if (config_.on_max_attempts == OnMaxAttempts::halt && !lane.skips) {
      lane.hold = Lane::Hold::halt;
      ++halted_sources_;
    } else if (lane.waiting.empty()) {
      // It comes back here once it is loaded.
      pager_->demand(lane);
      break;
    } else {
      bury(leased ? lane.waiting.take_front(1) : take_alike(lane));
      if (leased) lane.hold = Lane::Hold::burial;
    }
  }
  file(lane);
}

void Group::hold_until(Lane& lane, Lane::Hold hold, Time until) {
  lane.hold = hold;
  lane.until = until;
  lane.avoided_consumer = ++last_sleeper_;
  sleeping_.emplace(std::pair(until, last_sleeper_), &lane);
}

void Group::release_hold(Lane& lane) {
  if (lane.hold == Lane::Hold::burial) return;
  if (lane.hold == Lane::Hold::halt) --halted_sources_;
  if (lane.hold == Lane::Hold::backoff || lane.hold == Lane::Hold::delay) {
    sleeping_.erase({lane.until, lane.avoided_consumer});
    lane.until = {};
  }
  lane.hold = Lane::Hold::none;
}

void Group::await_load(Lane& lane) {
  if (!rounds_.ahead_of_disk(*lane.share) && pager_->demand(lane)) {
    rounds_.await(lane);
  } else {
    rounds_.suspend(*lane.share);
  }
}

void Group::wake(Time now) {
  while (!sleeping_.empty() && sleeping_.begin()->first.first <= now) {
    Lane& lane = *sleeping_.begin()->second;
    release_hold(lane);
    examine(lane, now);
  }
  if (resting_.empty() || resting_.begin()->first > now) return;
  std::vector<Slice> rested;
  const auto end = resting_.upper_bound(now);
  for (auto next = resting_.begin(); next != end; ++next) rested.push_back(next->second);
  resting_.erase(resting_.begin(), end);
  put_back(std::move(rested), now);
}

// Each takes its old place in its lane.
void Group::put_back(std::vector<Slice> slices, Time now) {
  std::sort(slices.begin(), slices.end(),
            [](const Slice& one, const Slice& other) { return one.first_id() < other.first_id(); });
  std::vector<Lane*> lanes;
  absl::flat_hash_map<Lane*, std::unique_ptr<SliceList>> by_lane;
  for (const Slice& slice : slices) {
    std::unique_ptr<SliceList>& list = by_lane[&lane_of(slice)];
    if (!list) {
      list = std::make_unique<SliceList>();
      lanes.push_back(&lane_of(slice));
    }
    list->push_back(slice);
  }
  for (Lane* lane : lanes) {
    unfile(*lane);
    release_hold(*lane);
    lane->waiting.merge(*by_lane[lane]);
    if (pager_ != nullptr) pager_->touch(*lane, now);
    examine(*lane, now);
  }
}

void Group::bury(const Slice& slice) {
  const FailedSpan* failed = last_failures_.find(slice.first_id());
  burials_.add(slice, failed != nullptr ? std::string_view(failed->reason) : "");
}

void Group::buried(std::uint64_t ticket, bool stored, Time now) {
  burials_.answered();
  const auto burial = burials_.all().extract(ticket);
  if (burial.empty()) return;
  const Slice& slice = burial.mapped().slice;
  Lane& lane = lane_of(slice);
  if (stored) {
    finish(slice, Fate::dead_lettered, now);
    end_burial(lane, now);
  } else if (lane.hold == Lane::Hold::burial) {
    SliceList refused;
    refused.push_back(slice);
    lane.waiting.prepend(refused);
    lane.skips = false;
    hold_until(lane, Lane::Hold::backoff, now + burial_backoff);
  } else {
    rest(slice, now + burial_backoff);
  }
}

void Group::end_burial(Lane& lane, Time now) {
  if (lane.hold != Lane::Hold::burial) return;
  lane.hold = Lane::Hold::none;
  lane.probe = Lane::Probe::none;
  lane.until = {};
  lane.skips = false;
  examine(lane, now);
}

bool Group::resume_source(Source& source, bool skip, Time now) {
  Lane* lane = source.find_lane(slot);
  if (lane == nullptr || lane->hold != Lane::Hold::halt) return false;
  const MessageId id = lane->front().first;
  if (skip && config_.dead_letter_queue.empty()) {
    remove_waiting(source, *lane, id + 1, Fate::purged, now);
    return true;
  }
  release_hold(*lane);
  lane->skips = skip;
  if (!skip) {
    if (lane->waiting.empty()) {
      pager_->forgive_first(*lane);
    } else {
      SliceList forgiven;
      forgiven.push_back(lane->waiting.take_front(1));
      forgiven.front().failures = 0;
      lane->waiting.prepend(forgiven);
    }
    last_failures_.erase({id, 1});
    owner_.failed(*this, {{id, 1}}, now);
  }
  examine(*lane, now);
  return true;
}

std::uint64_t Group::remove(const Selection& selection, std::span<Source* const> sources, Fate fate,
                            Time now) {
  const std::uint64_t before = backlog_;
  // The waiting ones go first, so that what follows does not bring them forward.
  for (Source* source : sources) {
    if (Lane* lane = source->find_lane(slot)) remove_waiting(*source, *lane, selection.below, fate, now);
  }
  for (auto next = deadlines_.begin(); next != deadlines_.end();) {
    InFlightRange& handout = *next++;
    const std::uint32_t count = selected(selection, handout.slice);
    if (count == 0) continue;
    Consumer& consumer = *handout.consumer;
    consumer.sink->revoke({handout.first_tag, count});
    finish(isolate(handout, {handout.first_tag, count}), fate, now);
    rerank(consumer);
  }
  for (auto next = resting_.begin(); next != resting_.end();) {
    if (const std::uint32_t count = selected(selection, next->second))
      finish(next->second.take_front(count), fate, now);
    next = next->second.count() == 0 ? resting_.erase(next) : std::next(next);
  }
  for (auto next = burials_.all().begin(); next != burials_.all().end();) {
    Slice& slice = next->second.slice;
    const std::uint32_t count = selected(selection, slice);
    if (count == 0) {
      ++next;
      continue;
    }
    Lane& lane = lane_of(slice);
    finish(slice.take_front(count), fate, now);
    next = slice.count() == 0 ? burials_.all().erase(next) : std::next(next);
    end_burial(lane, now);
  }
  return before - backlog_;
}

void Group::remove_waiting(Source& source, Lane& lane, MessageId below, Fate fate, Time now) {
  if (lane.empty() || lane.front().first >= below) return;
  unfile(lane);
  while (!lane.empty()) {
    Span span = lane.front();
    if (span.first >= below) break;
    span.count = std::min(span.count, below - span.first);
    if (lane.waiting.empty()) {
      pager_->pop_front(lane, span.count);
      finish(source, span, nullptr, fate, now);
    } else {
      finish(lane.waiting.take_front(static_cast<std::uint32_t>(span.count)), fate, now);
    }
  }
  // What the lane was waiting for went with its first message.
  release_hold(lane);
  if (lane.hold == Lane::Hold::none && lane.in_flight == 0) {
    lane.probe = Lane::Probe::none;
    lane.until = {};
    lane.skips = false;
  }
  rounds_.unpark(lane);
  examine(lane, now);
}

void Group::for_each_aside(const std::function<void(const Aside&)>& visit) const {
  for (const InFlightRange& handout : deadlines_) visit({handout.slice, &handout, std::nullopt});
  for (const auto& [until, slice] : resting_) visit({slice, nullptr, until});
  for (const auto& entry : burials_.all()) visit({entry.second.slice, nullptr, std::nullopt});
}

void Group::drop_all() {
  FAIRLANE_CHECK(consumers_.empty());
  for_each_aside([&](const Aside& aside) { clients_.drop(aside.slice); });
  for (const auto& client : clients_.all()) {
    for (const auto& source : client->sources) {
      Lane* lane = source->find_lane(slot);
      for (; lane != nullptr && !lane->waiting.empty(); lane->waiting.pop_front())
        clients_.drop(lane->waiting.front());
    }
  }
}

}  // namespace fairlane::core
