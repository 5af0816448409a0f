#pragma once

#include <absl/container/flat_hash_map.h>

#include "server/core/dispatch/dispatcher.hpp"

namespace fairlane::core {

// What the orderings without leases share: any consumer may take any message, and a failure brings back
// the failed messages alone.
class UnleasedDispatcher : public Dispatcher {
 public:
  using Dispatcher::Dispatcher;

 protected:
  // A consumer that has a limit for each source now holds fewer of this lane's messages.
  virtual void made_room(Lane& /*lane*/) {}

  // The best consumer that may take a message of the lane, or null.
  Consumer* consumer_for(const Lane& lane);
  // Calls deliver() for as many messages as the consumer has room for.
  Delivered deliver_some(Consumer& consumer, Lane& lane, std::uint64_t max_cost, Time now);
  std::uint64_t room(const Consumer& consumer, const Lane& lane) const;
  // The most units for one turn. Short turns spread even a few messages over the consumers.
  std::uint64_t max_turn_cost(const Consumer& consumer) const;

 private:
  void fail(InFlightRange& range, const Failure& failure, Time now) final;
  void release(InFlightRange& range, Time now) final;
  void completing(InFlightRange& range, Time now) final;

  // Messages in flight, for the consumers that have a limit for one source.
  absl::flat_hash_map<std::pair<const Consumer*, const Lane*>, std::uint32_t> held_;
};

}  // namespace fairlane::core
