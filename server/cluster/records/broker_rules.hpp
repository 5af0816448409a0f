// How partitions change their brokers.
#pragma once

#include <optional>
#include <string>

#include "server/cluster/records/map.hpp"

namespace fairlane::cluster {

// An empty broker means the least loaded of the others, and no partition means all.
model::Outcome begin_move(Change& change, const std::string& queue, std::optional<std::uint32_t> partition,
                          const std::string& broker);
model::Outcome set_draining(Change& change, const std::string& broker, bool draining);
model::Outcome forget_broker(Change& change, const std::string& broker, bool abandon_messages);

// What happens without being asked for: memory queues leave brokers that are down, all queues leave those
// that are draining, a queue does not wait for a target that is down, and deleted ones go. Any broker may do
// it.
void reconcile_placements(Change& change);

}  // namespace fairlane::cluster
