#include "server/core/fifo_group.hpp"

namespace fairlane::core {
namespace {

FairnessMeter::Account& account_of(const Slice& slice) { return slice.run->source->client->share.account; }

}  // namespace

void FifoGroup::wait_first(const Slice& slice) {
  waiting_.push_back(slice);
  meter_.add_demand(account_of(slice), slice.count());
}

void FifoGroup::wait_again(const Slice& slice) {
  add(returned_, slice);
  meter_.add_demand(account_of(slice), slice.count());
}

void FifoGroup::dispatch_ready(Time now) {
  while (ready_messages_ > 0) {
    const bool again = !returned_.empty();
    Slice& slice = again ? returned_.begin()->second : waiting_.front();
    Consumer* consumer = taker_for(*slice.run->source);
    // Nothing may pass the first message.
    if (consumer == nullptr) return;

    const Turn turn = give(*consumer, slice, spread(*consumer), now);
    rerank(*consumer);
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

void FifoGroup::discard_ready() {
  const auto drop = [&](const Slice& slice) {
    meter_.remove_demand(account_of(slice), slice.count());
    retire_(slice);
  };
  for (const auto& entry : returned_) drop(entry.second);
  returned_.clear();
  for (; !waiting_.empty(); waiting_.pop_front()) drop(waiting_.front());
}

}  // namespace fairlane::core
