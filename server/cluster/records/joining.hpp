// How a broker and its queues come into a cluster.
#pragma once

#include <string>

#include "server/cluster/records/map_change.hpp"

namespace fairlane::cluster {

// What a broker has in its data directory, by name. The config is empty for one whose files have a fault.
using StoredPartitions = model::ByText<std::optional<model::QueueConfig>>;

struct JoinRequest {
  v1::Identity identity;
  v1::Member member;
  v1::Presence presence;
  std::int64_t etcd_lease = 0;
  StoredPartitions stored_partitions;
};

// Registers it as up, and founds the cluster if there is none. It refuses whatever would cost messages.
model::Outcome admit(Change& change, const JoinRequest& request);
// Registers the queues that it has brought and that the cluster lacks, until the change is full.
void register_stored_queues(Change& change, const v1::Identity& identity,
                            const StoredPartitions& stored_partitions);
// The same for the queues of the config file, which it also changes to match.
model::Outcome declare(Change& change, const CatalogLimits& limits);

// Whether a stored partition is the one that the record means.
bool belongs_to(const model::QueueConfig& stored, const QueueRecord& record);

}  // namespace fairlane::cluster
