// The messages of Peer.Inspect, with which one broker asks another how its partitions are.
#pragma once

#include <vector>

#include <fairlane/cluster/v1/cluster.pb.h>

#include "server/service/partition/partition.hpp"

namespace fairlane::cluster {

v1::InspectRequest encode_inspection(const std::vector<service::PartitionAddress>& partitions,
                                     model::Detail detail);
std::vector<service::PartitionAddress> decode_inspection(const v1::InspectRequest& request);

// The reports are in the order of the partitions.
v1::InspectResponse encode_reports(const std::vector<service::PartitionAddress>& partitions,
                                   model::Detail detail, std::vector<model::PartitionReport> reports);
std::vector<model::PartitionReport> decode_reports(const std::vector<service::PartitionAddress>& partitions,
                                                   const v1::InspectResponse& response);

}  // namespace fairlane::cluster
