#include "server/core/durability/commits.hpp"

#include <algorithm>
#include <iterator>

#include "common/check.hpp"

namespace fairlane::core {
namespace {

// How long acks wait for a publish to share a sync with. The rest of the promised 100 ms is the disk's.
constexpr std::chrono::milliseconds ack_delay{20};

template <class T>
void move_to_end(std::vector<T>& from, std::vector<T>& to) {
  to.insert(to.end(), std::make_move_iterator(from.begin()), std::make_move_iterator(from.end()));
  from.clear();
}

}  // namespace

void Commits::add(Publisher& publisher, Publication publication) {
  publishers_.push_back(&publisher);
  next_.requests.push_back({publisher.client_name(), std::move(publication)});
}

void Commits::forget_producer(const std::string& client, const std::string& id) {
  next_.forgotten_producers.emplace_back(client, id);
}

void Commits::withdraw(const Publisher& publisher) {
  for (Publisher*& waiting : publishers_) {
    if (waiting == &publisher) waiting = nullptr;
  }
}

// The caller is about to note progress, so this also sets the time at which a commit is due.
Commit::Progress& Commits::progress_of(GroupNumber group, Time now) {
  due_ = std::min(due_, now + ack_delay);
  for (Commit::Progress& progress : next_.groups) {
    if (progress.group == group) return progress;
  }
  return next_.groups.emplace_back(Commit::Progress{.group = group, .removed = true});
}

void Commits::remove_group(GroupNumber group, Time now) { progress_of(group, now).removed = true; }

void Commits::note_ack(GroupNumber group, const Commit::Ack& ack, bool within_run, Time now) {
  std::vector<Commit::Ack>& acks = progress_of(group, now).acks;
  if (!within_run || acks.empty() || acks.back().first + acks.back().count != ack.first)
    return acks.push_back(ack);
  acks.back().count += ack.count;
  acks.back().bytes += ack.bytes;
}

void Commits::note_failure(GroupNumber group, FailedSpan failed, Time now) {
  std::vector<FailedSpan>& failures = progress_of(group, now).failures;
  // A message that fails again and again must not grow a commit that waits for the disk.
  if (!failures.empty() && failures.back().span.first == failed.span.first &&
      failures.back().span.count == failed.span.count)
    failures.pop_back();
  failures.push_back(std::move(failed));
}

void Commits::when_synced(Synced synced) {
  if (settled()) return synced(std::nullopt);
  (!next_.has_progress() && under_way_ ? waiting_for_current_ : waiting_for_next_)
      .push_back(std::move(synced));
}

bool Commits::advance(Time now) {
  const bool awaited = !next_.requests.empty() || !waiting_for_next_.empty();
  if (under_way_ || !(awaited || due_ <= now || (closed_ && next_.has_progress()))) return false;
  under_way_ = true;
  due_ = never;
  ++number_;
  waiting_for_current_.swap(waiting_for_next_);
  Commit commit = std::exchange(next_, {});
  for (const Commit::Progress& progress : commit.groups) {
    if (!progress.removed) add_group(progress.group);
  }
  journal_.commit(std::move(commit));
  return true;
}

std::vector<Commits::Answered> Commits::finish(Commit commit, const Outcome& failure, Time now) {
  FAIRLANE_CHECK(std::exchange(under_way_, false));
  // Acks alone may still fit where messages did not.
  const bool acks_get_another_try = failure && !commit.requests.empty();
  if (failure) move_to_end(next_.requests, commit.requests);
  std::vector<Answered> answered;
  answered.reserve(commit.requests.size());
  for (Commit::Request& request : commit.requests) {
    answered.push_back({publishers_.front(), std::move(request)});
    publishers_.pop_front();
  }
  if (failure) due_ = next_.has_progress() ? now + ack_delay : never;
  if (failure && (acks_get_another_try || !closed_)) take_back(std::move(commit), now);
  if (acks_get_another_try) move_to_end(waiting_for_current_, waiting_for_next_);
  if (failure && !acks_get_another_try) move_to_end(waiting_for_next_, waiting_for_current_);
  for (const Synced& synced : std::exchange(waiting_for_current_, {})) synced(failure);
  return answered;
}

void Commits::take_back(Commit failed, Time now) {
  for (Commit::Progress& earlier : failed.groups) {
    if (!earlier.removed && earlier.failures.empty() && earlier.acks.empty()) continue;
    Commit::Progress& later = progress_of(earlier.group, now);
    move_to_end(later.failures, earlier.failures);
    move_to_end(later.acks, earlier.acks);
    later.failures = std::move(earlier.failures);
    later.acks = std::move(earlier.acks);
  }
}

}  // namespace fairlane::core
