#pragma once

#include <absl/container/flat_hash_map.h>

#include "server/core/dispatch/group.hpp"

namespace fairlane::core {

// What the orderings without leases share: any consumer may take any message, and a failure brings back
// the failed messages alone.
class UnleasedGroup : public Group {
 public:
  using Group::Group;

 protected:
  // A consumer that has a limit for one source holds fewer of this lane's messages.
  virtual void made_room(Lane& /*lane*/) {}

  // The best consumer that may take a message of the lane, or null.
  Consumer* taker_for(const Lane& lane);
  // As hand_out().
  Turn give(Consumer& consumer, Lane& lane, std::uint64_t max_cost, Time now);
  std::uint64_t room(const Consumer& consumer, const Lane& lane) const;
  // The most units for one turn. Short turns spread even a few messages over the consumers.
  std::uint64_t spread(const Consumer& consumer) const;

 private:
  void fail(InFlightRange& handout, const Failure& failure, Time now) final;
  void release(InFlightRange& handout, Time now) final;
  void finishing(InFlightRange& handout, Time now) final;

  // Messages in flight, for the consumers that have a limit for one source.
  absl::flat_hash_map<std::pair<const Consumer*, const Lane*>, std::uint32_t> held_;
};

}  // namespace fairlane::core
