#pragma once

#include <string>
#include <vector>

#include "server/cluster/records/map.hpp"

namespace fairlane::routing {

// What the owners have said, by partition.
using Inspections = model::ByText<cluster::v1::Inspection>;

// Why a partition could not be inspected, or nothing.
model::Outcome refusal_in(const cluster::v1::Inspection& inspection);
void note_refusal(const model::Refusal& refusal, cluster::v1::Inspection& inspection);

// These put the figures of a queue's partitions together. All of them must have been inspected.
void describe_queue(const cluster::QueueRecord& record, const Inspections& seen, v1::Queue& out);
void describe_groups(const cluster::QueueRecord& record, const Inspections& seen, v1::GetStatsResponse& out);

void describe_placement(const cluster::QueueRecord& record, std::uint32_t partition, v1::Placement& out);
void describe_placements(const cluster::QueueRecord& record,
                         google::protobuf::RepeatedPtrField<v1::Placement>& out);

}  // namespace fairlane::routing
