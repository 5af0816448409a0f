// How a broker and its queues come into a cluster.
#pragma once

#include "server/cluster/records/map_change.hpp"

namespace fairlane::cluster {

// The partitions in a broker's data directory, by name. One whose files have a fault has no config.
using StoredPartitions = model::ByText<std::optional<model::QueueConfig>>;

struct JoinRequest {
  v1::Identity identity;
  v1::Member member;
  v1::Presence presence;
  std::int64_t etcd_lease = 0;
  StoredPartitions stored_partitions;
};

// Registers the broker as up, unless that would lose messages. Creates the cluster if there is none.
model::Outcome admit(Change& change, const JoinRequest& request);
// Registers the broker's stored queues that the cluster lacks, until the change is full.
void register_stored_queues(Change& change, const v1::Identity& identity,
                            const StoredPartitions& stored_partitions);
// Creates or updates the queues that the config file declares, until the change is full.
model::Outcome declare(Change& change, const CatalogLimits& limits);

// Whether a stored partition is the one that the record means.
bool belongs_to(const model::QueueConfig& stored, const QueueRecord& record);

}  // namespace fairlane::cluster
