#include "server/storage/log/log_state.hpp"

#include <algorithm>

#include "server/core/check.hpp"

namespace fairlane::storage {
namespace {

using wire::Fields;
using wire::pack;
using wire::put;

enum : std::uint32_t {
  first_id_field = 1,
  next_id_field,
  producer_field,
  // These two are of one group, and so are the fields of failure_fields.hpp.
  acks_field = 5,
  unacked_field,
  group_field,
  clock_offsets_field,
  log_time_field,
};
constexpr std::uint32_t group_number_field = 1;

void put_producer(std::string& body, std::string_view client, std::string_view id,
                  core::Producers::Position position) {
  std::string producer;
  put(producer, 1, client);
  put(producer, 2, id);
  put(producer, 3, position.sequence);
  if (position.messages != 0) put(producer, 4, position.messages);
  put(body, producer_field, producer);
}

// The usual queue has only group 0, whose fields then stand in the body itself.
void put_groups(std::string& body, std::vector<std::pair<model::GroupNumber, std::string>> groups) {
  if (groups.size() == 1 && groups.front().first == 0) {
    body += groups.front().second;
    return;
  }
  for (auto& [number, fields] : groups) {
    put(fields, group_number_field, number);
    put(body, group_field, fields);
  }
}

std::string encode_progress(const core::Commit& commit, const core::Commit::Progress& progress,
                            const LogClock& clock) {
  std::string fields;
  FailureWriter failures;
  for (const core::FailedSpan& failed : progress.failures)
    failures.add(failed.span, failed.retry_at ? clock.to_log(*failed.retry_at) : LogTime(), failed.reason);
  failures.finish(fields);

  std::string packed;
  for (auto ack = progress.acks.begin(); ack != progress.acks.end();) {
    core::Span joined{ack->first};
    for (; ack != progress.acks.end() && ack->first == joined.end(); ++ack) joined.count += ack->count;
    pack(packed, joined.first.value);
    pack(packed, joined.count);
  }
  // Messages that are for another group are stored as acked.
  for (const core::Commit::Request& request : commit.requests) {
    const core::Publication& publication = request.publication;
    if (publication.only_group.value_or(progress.group) == progress.group || publication.batches().empty())
      continue;
    pack(packed, publication.batches().front().run->first_id.value);
    pack(packed, publication.messages());
  }
  put(fields, acks_field, packed);
  return fields;
}

}  // namespace

std::string LogState::encode_snapshot() const {
  std::string body;
  put(body, next_id_field, next_id_.value);
  if (clock_) {
    put(body, clock_offsets_field, clock_->offsets.encode());
    put(body, log_time_field, nanoseconds_of(clock_->time));
  }
  producers_.for_each(std::bind_front(put_producer, std::ref(body)));
  std::vector<std::pair<model::GroupNumber, std::string>> groups;
  for (const auto& [number, group] : groups_) {
    std::string& fields = groups.emplace_back(number, "").second;
    FailureWriter failures;
    for (const auto& [end, failed] : group.failures_)
      failures.add(failed.span, failed.retry_at, failed.reason);
    failures.finish(fields);
    put(fields, unacked_field, group.unacked_.encode());
  }
  put_groups(body, std::move(groups));
  return body;
}

std::string LogState::encode_commit(const core::Commit& commit, const LogClock& clock,
                                    const ClockReading& now) const {
  std::string body;
  model::MessageId next = next_id_;
  for (const auto& [client, id] : commit.forgotten_producers) put_producer(body, client, id, {});
  for (const auto& [client, publication] : commit.requests) {
    for (const core::Publication::Batch& batch : publication.batches()) {
      FAIRLANE_CHECK(batch.run->first_id == next);
      next = next + batch.run->count();
    }
    if (!publication.producer_id.empty() && !publication.duplicate)
      put_producer(body, client, publication.producer_id, publication.position());
  }
  put(body, first_id_field, next_id_.value);
  put(body, next_id_field, next.value);
  if (!clock_ || !clock_->offsets.agrees_with(now.offsets))
    put(body, clock_offsets_field, now.offsets.encode());
  put(body, log_time_field, nanoseconds_of(now.time));

  std::vector<std::pair<model::GroupNumber, std::string>> groups;
  for (const core::Commit::Progress& progress : commit.groups) {
    if (!progress.removed) groups.emplace_back(progress.group, encode_progress(commit, progress, clock));
  }
  put_groups(body, std::move(groups));
  return body;
}

void LogState::load_snapshot(std::string_view body) {
  *this = LogState(max_producers_);
  next_id_ = {Fields(body).number(next_id_field)};
  read_clock(Fields(body));
  read_producers(body);
  for (const auto& [group, fields] : read_groups(body)) {
    group->unacked_ = core::IdSet::decode(Fields(fields).bytes(unacked_field));
    group->apply(fields);
  }
}

void LogState::apply_commit(std::string_view body) {
  const auto groups = read_groups(body);
  const Fields ids(body);
  add({ids.number(first_id_field)}, ids.number(next_id_field) - ids.number(first_id_field));
  read_clock(ids);
  read_producers(body);
  for (const auto& [group, fields] : groups) group->apply(fields);
}

model::MessageId LogState::first_id_of(std::string_view commit_body) {
  return {Fields(commit_body).number(first_id_field)};
}

std::vector<std::pair<LogState::Group*, std::string_view>> LogState::read_groups(std::string_view body) {
  std::vector<std::pair<Group*, std::string_view>> listed;
  wire::for_each_entry(body, group_field, [&](std::string_view fields) {
    listed.emplace_back(&groups_[static_cast<model::GroupNumber>(Fields(fields).number(group_number_field))],
                        fields);
  });
  if (listed.empty()) listed.emplace_back(&groups_[0], body);
  std::erase_if(groups_, [&](const auto& entry) {
    return std::none_of(listed.begin(), listed.end(),
                        [&](const auto& group) { return group.first == &entry.second; });
  });
  return listed;
}

void LogState::read_producers(std::string_view body) {
  wire::for_each_entry(body, producer_field, [&](std::string_view entry) {
    const Fields producer(entry);
    producers_.set(producer.bytes(1), producer.bytes(2), {producer.number(3), producer.number(4)});
  });
}

void LogState::read_clock(const Fields& fields) {
  const std::string_view offsets = fields.bytes(clock_offsets_field);
  if (!offsets.empty()) clock_.emplace().offsets = ClockOffsets::decode(offsets);
  if (clock_) clock_->time = log_time(fields.number(log_time_field));
}

void LogState::match_groups(const model::QueueConfig& config) {
  std::map<model::GroupNumber, Group> kept;
  for (const auto& entry : config.groups) kept[entry.second] = std::move(groups_[entry.second]);
  groups_ = std::move(kept);
}

void LogState::add(model::MessageId first, std::uint64_t count) {
  for (auto& entry : groups_) entry.second.unacked_.insert(first, count);
  skip_to(first + count);
}

void LogState::skip_to(model::MessageId next_id) { next_id_ = std::max(next_id_, next_id); }

void LogState::erase(model::MessageId first, std::uint64_t count) {
  for (auto& entry : groups_) entry.second.erase(first, count);
}

std::vector<core::Span> LogState::unacked(model::MessageId first, model::MessageId end) const {
  if (groups_.size() == 1) return groups_.begin()->second.unacked_.spans(first, end);
  core::IdSet all;
  for (const auto& entry : groups_) {
    for (const core::Span& span : entry.second.unacked_.spans(first, end)) all.insert(span.first, span.count);
  }
  return all.spans();
}

bool LogState::has_unacked(model::MessageId first, model::MessageId end) const {
  return std::any_of(groups_.begin(), groups_.end(),
                     [&](const auto& entry) { return entry.second.unacked_.has_any(first, end); });
}

void LogState::Group::apply(std::string_view fields) {
  read_failures(fields, [&](StoredFailure failed) {
    const core::Span span = failed.span;
    erase_failures(span.first, span.end());
    const bool cleared = span.failures == 0 && failed.retry_at == LogTime() && failed.reason.empty();
    if (span.count != 0 && !cleared) failures_.emplace(span.end(), std::move(failed));
  });
  wire::for_each_tuple<2>(Fields(fields).bytes(acks_field),
                          [&](const auto& ack) { erase({ack[0]}, ack[1]); });
}

void LogState::Group::erase(model::MessageId first, std::uint64_t count) {
  // Erasing takes time for each id, held or not, so a long range is first narrowed to those that are.
  constexpr std::uint64_t long_range = 1 << 16;
  if (count < long_range) {
    unacked_.erase(first, count);
  } else {
    for (const core::Span& span : unacked_.spans(first, first + count))
      unacked_.erase(span.first, span.count);
  }
  erase_failures(first, first + count);
}

void LogState::Group::erase_failures(model::MessageId first, model::MessageId end) {
  for (auto next = failures_.upper_bound(first); next != failures_.end() && next->second.span.first < end;) {
    const StoredFailure failed = std::move(next->second);
    next = failures_.erase(next);
    const auto keep = [&](model::MessageId from, model::MessageId to) {
      if (from < to)
        failures_[to] = {{from, to - from, failed.span.failures}, failed.retry_at, failed.reason};
    };
    keep(failed.span.first, first);
    keep(end, failed.span.end());
  }
}

core::FailedSpan LogState::Group::front_with_failures(const core::Span& span, const LogClock& clock) const {
  const auto found = failures_.upper_bound(span.first);
  if (found == failures_.end()) return {span};
  const auto& [failed, retry_at, reason] = found->second;
  if (failed.first > span.first) return {{span.first, std::min(span.count, failed.first - span.first)}};
  return {{span.first, std::min(span.count, failed.end() - span.first), failed.failures, true},
          retry_at == LogTime() ? std::nullopt : std::optional(clock.to_steady(retry_at)),
          reason};
}

}  // namespace fairlane::storage
