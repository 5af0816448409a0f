// The rules by which partitions move between brokers.
#pragma once

#include <optional>
#include <string>

#include "server/cluster/records/map.hpp"

namespace fairlane::cluster {

// An empty `broker` means the least loaded of the others. Without a `partition`, all of the queue's move.
model::Outcome begin_move(Change& change, const std::string& queue, std::optional<std::uint32_t> partition,
                          const std::string& broker);
model::Outcome set_draining(Change& change, const std::string& broker, bool draining);
model::Outcome forget_broker(Change& change, const std::string& broker, bool abandon_messages);

// Makes the changes that need no request: memory queues leave brokers that are down, all queues leave brokers
// that are draining, a handover to a target that is down is cancelled, and the records of deleted queues are
// erased. Any broker may run this.
void reconcile_placements(Change& change);

}  // namespace fairlane::cluster
