#include "server/core/fifo_group.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

FairnessMeter::Account& account_of(const Slice& slice) { return slice.run->source->client->share.account; }

}  // namespace

void FifoGroup::append(Run& run) {
  const Slice slice{&run, 0, run.count()};
  waiting_.push_back(slice);
  add_demand(slice);
}

void FifoGroup::dispatch(Time now) {
  while (next_retry() <= now) {
    put_back(backing_off_.begin()->second);
    backing_off_.erase(backing_off_.begin());
  }
  while (ready_messages_ > 0 && !with_credit_.empty()) {
    const bool again = !returned_.empty();
    Slice& slice = again ? returned_.begin()->second : waiting_.front();

    const Source* source = slice.run->source;
    const auto taker = std::find_if(with_credit_.begin(), with_credit_.end(),
                                    [&](const Consumer& candidate) { return room(candidate, source) > 0; });
    // Nothing may pass the first message.
    if (taker == with_credit_.end()) return;
    Consumer& consumer = *taker;

    // Short turns spread even a few messages over the consumers.
    const bool alone = has_one(with_credit_);
    const std::uint64_t spread =
        alone ? ready_messages_ : std::max<std::uint64_t>(1, ready_messages_ / consumer_count());
    const Turn turn = hand_out(consumer, slice, std::min(room(consumer, source), spread),
                               alone ? UINT64_MAX : quantum(consumer), now);
    rerank(consumer);
    if (consumer.max_in_flight_per_source != 0) held_[{&consumer, source}] += turn.handout.slice.count();

    ready_messages_ -= turn.handout.slice.count();
    meter_.remove_demand(account_of(slice), turn.handout.slice.count());
    meter_.served(account_of(slice), turn.cost);
    if (slice.count() > 0) continue;
    if (again) {
      returned_.erase(returned_.begin());
    } else {
      waiting_.pop_front();
    }
  }
}

void FifoGroup::fail(Handout& handout, const Failure& failure, Time now) {
  if (failure.kind == Failure::Kind::timeout) handout.consumer->outlet->revoke(failure.tags);
  Handout& failed = isolate(handout, failure.tags);
  count_back(failed);
  Slice slice = recall(failed);
  if (const Time retry_at = charge(slice, failure, now); retry_at > now) {
    backing_off_.emplace(retry_at, slice);
  } else {
    put_back(slice);
  }
}

void FifoGroup::discard() {
  for (const auto& entry : backing_off_) retire_(entry.second);
  backing_off_.clear();
  const auto drop = [&](const Slice& slice) {
    meter_.remove_demand(account_of(slice), slice.count());
    retire_(slice);
  };
  for (const auto& entry : returned_) drop(entry.second);
  returned_.clear();
  for (; !waiting_.empty(); waiting_.pop_front()) drop(waiting_.front());
  ready_messages_ = 0;
}

std::uint64_t FifoGroup::room(const Consumer& consumer, const Source* source) const {
  if (consumer.max_in_flight_per_source == 0) return credit(consumer);
  const auto held = held_.find({&consumer, source});
  return std::min<std::uint64_t>(
      credit(consumer), consumer.max_in_flight_per_source - (held == held_.end() ? 0 : held->second));
}

void FifoGroup::count_back(const Handout& handout) {
  if (handout.consumer->max_in_flight_per_source == 0) return;
  const auto held = held_.find({handout.consumer, handout.slice.run->source});
  held->second -= handout.slice.count();
  if (held->second == 0) held_.erase(held);
}

void FifoGroup::add_demand(const Slice& slice) {
  ready_messages_ += slice.count();
  meter_.add_demand(account_of(slice), slice.count());
}

void FifoGroup::put_back(const Slice& slice) {
  returned_.emplace(slice.first_id() + slice.count(), slice);
  add_demand(slice);
}

}  // namespace fairlane::core
