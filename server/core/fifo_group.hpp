#pragma once

#include "server/core/unleased_group.hpp"

namespace fairlane::core {

// First come, first served: the waiting message with the lowest id goes to any consumer with credit.
// A message that failed returns to its place, and others pass it only during its backoff.
class FifoGroup final : public UnleasedGroup {
 public:
  using UnleasedGroup::UnleasedGroup;

 private:
  void wait_first(const Slice& slice) override;
  void wait_again(const Slice& slice) override;
  void dispatch_ready(Time now) override;
  void discard_ready() override;

  SliceList waiting_;
  // These have been handed out, so all are older than those in `waiting_`.
  Returned returned_;
};

}  // namespace fairlane::core
