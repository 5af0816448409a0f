#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/flat_hash_map.h>

#include "server/core/group.hpp"

namespace fairlane::core {

// First come, first served: the waiting message with the lowest id goes to any consumer with credit.
// A message that failed returns to its place, and others pass it only during its backoff.
class FifoGroup final : public Group {
 public:
  using Group::Group;

  void append(Run& run) override;

 private:
  void dispatch(Time now) override;
  Time next_retry() const override { return backing_off_.empty() ? never : backing_off_.begin()->first; }
  void fail(Handout& handout, const Failure& failure, Time now) override;
  void acked(Handout& handout, Time) override { count_back(handout); }
  void discard() override;

  // How many more messages of the source the consumer may hold.
  std::uint64_t room(const Consumer& consumer, const Source* source) const;
  void count_back(const Handout& handout);
  void add_demand(const Slice& slice);
  void put_back(const Slice& slice);

  SliceList waiting_;
  // These have been handed out, so all are older than those in `waiting_`. The key is the id of a slice's
  // end, which stays the same while its front goes out.
  absl::btree_map<MessageId, Slice> returned_;
  absl::btree_multimap<Time, Slice> backing_off_;
  std::uint64_t ready_messages_ = 0;
  // Messages in flight, for the consumers that have a limit for one source.
  absl::flat_hash_map<std::pair<const Consumer*, const Source*>, std::uint32_t> held_;
};

}  // namespace fairlane::core
