#include "server/storage/log/log_state.hpp"

#include <algorithm>

#include <fairlane/storage/v1/records.pb.h>

#include "common/check.hpp"

namespace fairlane::storage {
namespace {

using v1::GroupState;
using v1::StateRecord;
using wire::Fields;
using wire::pack;
using wire::put;

// The body of a record doubles as the GroupState of group 0, so the two messages must number these alike.
static_assert(StateRecord::kFailuresFieldNumber == int{GroupState::kFailuresFieldNumber});
static_assert(StateRecord::kAcksFieldNumber == int{GroupState::kAcksFieldNumber});
static_assert(StateRecord::kUnackedFieldNumber == int{GroupState::kUnackedFieldNumber});
static_assert(StateRecord::kFailureDetailsFieldNumber == int{GroupState::kFailureDetailsFieldNumber});
static_assert(StateRecord::kFailureReasonsFieldNumber == int{GroupState::kFailureReasonsFieldNumber});

void put_producer(std::string& body, std::string_view client, std::string_view id,
                  core::Producers::Position position) {
  std::string producer;
  put(producer, v1::Producer::kClientFieldNumber, client);
  put(producer, v1::Producer::kIdFieldNumber, id);
  put(producer, v1::Producer::kSequenceFieldNumber, position.sequence);
  if (position.messages != 0) put(producer, v1::Producer::kStoredMessagesFieldNumber, position.messages);
  put(body, StateRecord::kProducersFieldNumber, producer);
}

// Most queues have only group 0. Its fields are then stored directly in the body.
void put_groups(std::string& body, std::vector<std::pair<model::GroupNumber, std::string>> groups) {
  if (groups.size() == 1 && groups.front().first == 0) {
    body += groups.front().second;
    return;
  }
  for (auto& [number, fields] : groups) {
    put(fields, GroupState::kNumberFieldNumber, number);
    put(body, StateRecord::kGroupsFieldNumber, fields);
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
  put(fields, GroupState::kAcksFieldNumber, packed);
  return fields;
}

}  // namespace

std::string LogState::encode_snapshot() const {
  std::string body;
  put(body, StateRecord::kNextIdFieldNumber, next_id_.value);
  if (clock_) {
    put(body, StateRecord::kClockOffsetsFieldNumber, clock_->offsets.encode());
    put(body, StateRecord::kLogTimeNanosFieldNumber, nanoseconds_of(clock_->time));
  }
  producers_.for_each(std::bind_front(put_producer, std::ref(body)));
  std::vector<std::pair<model::GroupNumber, std::string>> groups;
  for (const auto& [number, group] : groups_) {
    std::string& fields = groups.emplace_back(number, "").second;
    FailureWriter failures;
    for (const auto& [end, failed] : group.failures_)
      failures.add(failed.span, failed.retry_at, failed.reason);
    failures.finish(fields);
    put(fields, GroupState::kUnackedFieldNumber, group.unacked_.encode());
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
  put(body, StateRecord::kFirstIdFieldNumber, next_id_.value);
  put(body, StateRecord::kNextIdFieldNumber, next.value);
  if (!clock_ || !clock_->offsets.agrees_with(now.offsets))
    put(body, StateRecord::kClockOffsetsFieldNumber, now.offsets.encode());
  put(body, StateRecord::kLogTimeNanosFieldNumber, nanoseconds_of(now.time));

  std::vector<std::pair<model::GroupNumber, std::string>> groups;
  for (const core::Commit::Progress& progress : commit.groups) {
    if (!progress.removed) groups.emplace_back(progress.group, encode_progress(commit, progress, clock));
  }
  put_groups(body, std::move(groups));
  return body;
}

void LogState::load_snapshot(std::string_view body) {
  *this = LogState(max_producers_);
  next_id_ = {Fields(body).number(StateRecord::kNextIdFieldNumber)};
  read_clock(Fields(body));
  read_producers(body);
  for (const auto& [group, fields] : read_groups(body)) {
    group->unacked_ = core::IdSet::decode(Fields(fields).bytes(GroupState::kUnackedFieldNumber));
    group->apply(fields);
  }
}

void LogState::apply_commit(std::string_view body) {
  const auto groups = read_groups(body);
  const Fields commit(body);
  const std::uint64_t first_id = commit.number(StateRecord::kFirstIdFieldNumber);
  add({first_id}, commit.number(StateRecord::kNextIdFieldNumber) - first_id);
  read_clock(commit);
  read_producers(body);
  for (const auto& [group, fields] : groups) group->apply(fields);
}

model::MessageId LogState::first_id_of(std::string_view commit_body) {
  return {Fields(commit_body).number(StateRecord::kFirstIdFieldNumber)};
}

std::vector<std::pair<LogState::Group*, std::string_view>> LogState::read_groups(std::string_view body) {
  std::vector<std::pair<Group*, std::string_view>> listed;
  wire::for_each_entry(body, StateRecord::kGroupsFieldNumber, [&](std::string_view fields) {
    const std::uint64_t number = Fields(fields).number(GroupState::kNumberFieldNumber);
    listed.emplace_back(&groups_[static_cast<model::GroupNumber>(number)], fields);
  });
  if (listed.empty()) listed.emplace_back(&groups_[0], body);
  std::erase_if(groups_, [&](const auto& entry) {
    return std::none_of(listed.begin(), listed.end(),
                        [&](const auto& group) { return group.first == &entry.second; });
  });
  return listed;
}

void LogState::read_producers(std::string_view body) {
  wire::for_each_entry(body, StateRecord::kProducersFieldNumber, [&](std::string_view entry) {
    const Fields producer(entry);
    const core::Producers::Position position{producer.number(v1::Producer::kSequenceFieldNumber),
                                             producer.number(v1::Producer::kStoredMessagesFieldNumber)};
    producers_.set(producer.bytes(v1::Producer::kClientFieldNumber),
                   producer.bytes(v1::Producer::kIdFieldNumber), position);
  });
}

void LogState::read_clock(const Fields& fields) {
  const std::string_view offsets = fields.bytes(StateRecord::kClockOffsetsFieldNumber);
  if (!offsets.empty()) clock_.emplace().offsets = ClockOffsets::decode(offsets);
  if (clock_) clock_->time = log_time(fields.number(StateRecord::kLogTimeNanosFieldNumber));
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
  wire::for_each_tuple<2>(Fields(fields).bytes(GroupState::kAcksFieldNumber), [&](const auto& ack) {
    const auto [first_id, count] = ack;
    erase({first_id}, count);
  });
}

void LogState::Group::erase(model::MessageId first, std::uint64_t count) {
  // Erasing takes time for every id in the range, so a long range is first narrowed to the ids that are set.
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
