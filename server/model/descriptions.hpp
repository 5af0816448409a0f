// What administrators are told of queues and of the cluster.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "server/model/queue_config.hpp"
#include "server/model/refusal.hpp"
#include "server/model/stats.hpp"

namespace fairlane::model {

// Where one partition is.
struct Placement {
  std::string broker;
  // It changes whenever the partition gets another owner.
  std::uint64_t epoch = 0;
  std::string moving_to;
  std::string moved_from;
  std::string trouble;
  // Its owner is about to stop serving it.
  bool handing_over = false;
};

struct QueueDescription {
  std::string name;
  // Null for a queue whose files are too damaged to tell.
  std::shared_ptr<const QueueConfig> config;
  // Summed over its partitions. Empty if there is a fault.
  QueueStats stats;
  Outcome fault;
  // By partition. Empty on a single broker.
  std::vector<Placement> placements;
};

// Queues in the order of their names.
struct QueuePage {
  std::vector<QueueDescription> queues;
  // The name that the next page starts after. Empty on the last page.
  std::string next_after;
};

struct BrokerInfo {
  std::string name;
  std::string address;
  bool up = false;
  bool draining = false;
  std::size_t partitions = 0;
};

struct ClusterDescription {
  // The one that answers.
  std::string broker;
  std::string etcd_fault;
  std::vector<BrokerInfo> brokers;
  // Only their names and placements are set.
  QueuePage page;
};

// How one partition is, as its owner reports it.
struct PartitionReport {
  Result<QueueStats> stats;
  // The refusal is that it has lost its folder.
  bool missing = false;
  // Only from a partition of this broker.
  std::shared_ptr<const QueueConfig> config;
};

}  // namespace fairlane::model
