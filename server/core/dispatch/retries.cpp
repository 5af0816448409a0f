#include "server/core/dispatch/retries.hpp"

#include <algorithm>

#include <absl/container/flat_hash_map.h>

#include "server/core/dispatch/isolation.hpp"

namespace fairlane::core {

Time Retries::charge(Slice& slice, const Failure& failure, Time now) {
  if (failure.kind == Failure::Kind::returned) return now;
  if (failure.kind == Failure::Kind::nack) slice.suspicion = 0;
  if (failure.kind == Failure::Kind::lost || failure.shared) Isolation::raise_suspicion(slice);
  if (failure.shared) return now;
  // A delivery's attempt number is one more than the failures, and has to fit in 32 bits too.
  if (slice.failures < UINT32_MAX - 1) ++slice.failures;
  const Time retry_at = now + backoff(slice, failure);
  FailedSpan failed{span_of(slice), retry_at, std::string(reason_to_keep(slice, failure))};
  group_.owner.failed(group_, failed, now);
  last_failures_.set(*slice.run->source, std::move(failed));
  return retry_at;
}

Duration Retries::backoff(const Slice& slice, const Failure& failure) const {
  if (failure.kind != Failure::Kind::nack || group_.exhausted(slice.failures)) return {};
  if (failure.retry_after) return *failure.retry_after;
  Duration wait = group_.limits.retry_backoff;
  for (std::uint32_t doubled = 1; doubled < std::min(slice.failures, 64U); ++doubled) {
    wait = std::min(2 * wait, group_.limits.max_retry_backoff);
  }
  return wait;
}

std::string_view Retries::reason_to_keep(const Slice& slice, const Failure& failure) const {
  if (failure.kind == Failure::Kind::timeout) return "ack timeout";
  if (failure.kind == Failure::Kind::lost) return "consumer lost";
  // The last attempt's reason goes with the dead letter, so it is always kept.
  if (group_.exhausted(slice.failures)) return failure.reason.empty() ? plain_nack : failure.reason;
  return last_failures_.has_room_for_reason(*slice.run->source->client) ? failure.reason : "";
}

void Retries::reset_first_attempts(Lane& lane, Time now) {
  const Span first{lane.front().first, 1};
  if (lane.waiting.empty()) {
    group_.pager->reset_first_attempts(lane);
  } else {
    Slice slice = lane.waiting.take_front(1);
    slice.failures = 0;
    lane.waiting.push_front(slice);
  }
  last_failures_.erase(first);
  group_.owner.failed(group_, {first}, now);
}

std::vector<Retries::Due> Retries::take_due(Time now) {
  if (next_deadline() > now) return {};
  std::vector<Slice> slices;
  const auto end = waiting_.upper_bound(now);
  for (auto next = waiting_.begin(); next != end; ++next) slices.push_back(next->second);
  waiting_.erase(waiting_.begin(), end);
  std::sort(slices.begin(), slices.end(),
            [](const Slice& one, const Slice& other) { return one.first_id() < other.first_id(); });

  std::vector<Due> due;
  absl::flat_hash_map<Lane*, SliceList*> by_lane;
  for (const Slice& slice : slices) {
    Lane* lane = &group_.lane_of(slice);
    SliceList*& list = by_lane[lane];
    if (list == nullptr) list = due.emplace_back(Due{lane, std::make_unique<SliceList>()}).slices.get();
    list->push_back(slice);
  }
  return due;
}

void Retries::remove(const Selection& selection, const std::function<void(const Slice&)>& removed) {
  for (auto next = waiting_.begin(); next != waiting_.end();) {
    Slice& slice = next->second;
    if (const std::uint32_t count = selection.count_in(slice)) removed(slice.take_front(count));
    next = slice.count() == 0 ? waiting_.erase(next) : std::next(next);
  }
}

}  // namespace fairlane::core
