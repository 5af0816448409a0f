#pragma once

#include <string>

#include "server/runtime/broker.hpp"

namespace fairlane::runtime {

// What a member of a cluster does to the partitions that it keeps. The cluster has checked how they fit the
// other queues. One thread uses it, and its methods wait for the shards and the disk.
class LocalPartitions {
 public:
  explicit LocalPartitions(Broker& broker) : broker_(broker) {}

  // With an image, for a memory queue that has come from another broker.
  QueueRef create(const model::QueueConfig& config, std::string_view snapshot = {});
  // From its folder. It may have a fault.
  QueueRef open(const std::string& name);
  model::Outcome reconfigure(const QueueRef& queue, const model::QueueConfig& config);

  // Its consumers get no more messages. Returns how many they still hold.
  static std::uint64_t stop_consumers(const QueueRef& queue);
  // Ends its calls, takes it out of the directory and leaves its files complete. If `image` is not null, it
  // gets what a memory queue held.
  void close(const QueueRef& queue, const model::Refusal& why, std::string* snapshot = nullptr);
  // As those of Disk.
  void discard(const std::string& name) { broker_.disk_.discard(name); }
  void add_to_catalog(const model::QueueConfig& config) { broker_.disk_.add_to_catalog(config); }
  void remove_from_catalog(const std::string& name) { broker_.disk_.remove_from_catalog(name); }

 private:
  Broker& broker_;
};

}  // namespace fairlane::runtime
