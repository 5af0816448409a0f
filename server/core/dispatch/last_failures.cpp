#include "server/core/dispatch/last_failures.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

// Each snapshot of a durable queue repeats the reasons.
constexpr std::uint64_t max_reason_bytes_of_group = 8 << 20;

FailedSpan part_of(FailedSpan failed, MessageId first, MessageId end) {
  failed.span.first = first;
  failed.span.count = end - first;
  return failed;
}

}  // namespace

void LastFailures::set(const Source& source, FailedSpan failed) {
  erase(failed.span);
  insert({&source, std::move(failed)});
}

void LastFailures::insert(Entry entry) {
  count(entry, +1);
  const MessageId end = entry.failed.span.end();
  by_end_.emplace(end, std::move(entry));
}

void LastFailures::erase_overlaps(const Span& span) {
  for (;;) {
    const auto next = by_end_.upper_bound(span.first);
    if (next == by_end_.end() || next->second.failed.span.first >= span.end()) return;
    const Entry entry = std::move(next->second);
    by_end_.erase(next);
    count(entry, -1);
    const Span& had = entry.failed.span;
    if (had.first < span.first) insert({entry.source, part_of(entry.failed, had.first, span.first)});
    if (had.end() > span.end()) insert({entry.source, part_of(entry.failed, span.end(), had.end())});
  }
}

void LastFailures::count(const Entry& entry, int sign) {
  const auto reason = static_cast<std::int64_t>(entry.failed.reason.size());
  reason_bytes_ += sign * reason;
  // Twice, as the storage of a durable queue has a copy.
  constexpr std::int64_t entry_bytes = sizeof(MessageId) + sizeof(Entry);
  clients_.use_bookkeeping(*entry.source->client, sign * 2 * (entry_bytes + reason));
}

bool LastFailures::has_room_for_reason(const Client& client) const {
  return reason_bytes_ < max_reason_bytes_of_group && !clients_.over_share(client);
}

const FailedSpan* LastFailures::find(MessageId id) const {
  const auto next = by_end_.upper_bound(id);
  return next != by_end_.end() && next->second.failed.span.first <= id ? &next->second.failed : nullptr;
}

std::optional<Time> LastFailures::pending_retry(MessageId id, Time now) const {
  const FailedSpan* failed = find(id);
  return failed != nullptr && failed->retry_at > now ? failed->retry_at : std::nullopt;
}

std::uint64_t LastFailures::alike(const Span& span) const {
  const auto next = by_end_.upper_bound(span.first);
  if (next == by_end_.end()) return span.count;
  const Span& failed = next->second.failed.span;
  return std::min(span.count, (failed.first > span.first ? failed.first : failed.end()) - span.first);
}

std::vector<FailedSpan> LastFailures::within(Span span) const {
  std::vector<FailedSpan> found;
  while (span.count > 0) {
    const MessageId end = span.first + alike(span);
    if (const FailedSpan* failed = find(span.first)) found.push_back(part_of(*failed, span.first, end));
    span = {end, span.end() - end};
  }
  return found;
}

}  // namespace fairlane::core
