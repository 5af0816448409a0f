#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "server/model/stats.hpp"

namespace fairlane::metrics {

struct ShardInfo {
  int numa_node = 0;
  std::string cpus;
  bool pinned = false;
};

struct ProcessUsage {
  double cpu_seconds = 0;
  std::uint64_t resident_bytes = 0;
  std::uint64_t virtual_bytes = 0;
  // Since 1970.
  double start_seconds = 0;

  static ProcessUsage read();
};

struct QueueLocation {
  std::string name;
  std::size_t shard = 0;
  // On disk.
  std::uint64_t bytes = 0;
  bool damaged = false;
};

// As one member sees it.
struct ClusterInfo {
  std::string broker;
  bool etcd_usable = false;
  std::uint64_t etcd_requests = 0;
  std::uint64_t etcd_failures = 0;
  std::uint64_t fetched_bytes = 0;
  std::uint64_t finished_moves = 0;
  // Brokers.
  std::uint64_t up = 0;
  std::uint64_t draining = 0;
  std::uint64_t down = 0;
  std::uint64_t unavailable_partitions = 0;
  std::uint64_t moving_partitions = 0;
  // Of the partitions that it serves.
  std::vector<std::pair<std::string, std::uint64_t>> epochs;
  // To other brokers.
  std::uint64_t forwarded_calls = 0;
  std::uint64_t forwarded_requests = 0;
};

// All that one scrape shows.
struct Snapshot {
  using Counts = std::vector<std::pair<std::string_view, std::uint64_t>>;

  std::vector<model::QueueStats> queues;
  std::vector<QueueLocation> locations;
  std::uint64_t free_disk = 0;
  std::uint64_t disk_errors = 0;
  model::WaitHistogram syncs;
  std::vector<ShardInfo> shards;
  std::uint64_t memory_limit = 0;
  std::uint64_t connections = 0;
  Counts streams_by_rpc;
  Counts refusals_by_reason;
  Counts memory_by_use;
  Counts limits;
  Counts hits_by_limit;
  Counts reloads_by_result;
  std::uint64_t suppressed_log_lines = 0;
  ProcessUsage process;
  model::Duration uptime{};
  std::optional<ClusterInfo> cluster;
};

// In Prometheus's text format.
std::string render(const Snapshot& snapshot);
// As JSON, for the status page.
std::string render_status(const Snapshot& snapshot);

}  // namespace fairlane::metrics
