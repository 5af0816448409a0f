#pragma once

#include <string>

#include "server/runtime/broker.hpp"

namespace fairlane::runtime {

// Creates, opens and closes the partitions of a cluster member. The cluster has already checked them against
// the catalog's rules. One thread uses this class, and its methods wait for the shards and the disk.
class LocalPartitions {
 public:
  explicit LocalPartitions(Broker& broker) : broker_(broker) {}

  // A memory queue that has moved here from another broker starts from its `snapshot`.
  QueueRef create(const model::QueueConfig& config, std::string_view snapshot = {});
  // Recovers a partition from its folder. The result may have a fault.
  QueueRef open(const std::string& name);
  model::Outcome reconfigure(const QueueRef& queue, const model::QueueConfig& config);

  // Stops the queue's deliveries, and returns how many messages its consumers still hold.
  static std::uint64_t stop_consumers(const QueueRef& queue);
  // Ends the queue's calls, takes it out of the broker's directory and leaves its files complete. If
  // `snapshot` is not null, it receives the contents of a memory queue.
  void close(const QueueRef& queue, const model::Refusal& why, std::string* snapshot = nullptr);
  // See the methods of the same names in Disk.
  void discard(const std::string& name) { broker_.disk_.discard(name); }
  void add_to_catalog(const model::QueueConfig& config) { broker_.disk_.add_to_catalog(config); }
  void remove_from_catalog(const std::string& name) { broker_.disk_.remove_from_catalog(name); }

 private:
  Broker& broker_;
};

}  // namespace fairlane::runtime
