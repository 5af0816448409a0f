#pragma once

#include <deque>
#include <optional>
#include <string>

#include "tests/bench/brokers/fairlaned.hpp"
#include "tests/bench/brokers/run.hpp"

namespace fairlane::bench {

// One broker, or as the run's route says, three with an etcd.
class Brokers {
 public:
  Brokers(const Run& run, const std::string& folder);

  // It has the queue, unless that has partitions.
  const Fairlaned& first() const { return brokers_.front(); }
  ConnectionOptions connection(const std::string& client = "bench") const;
  void create_queue(Storage storage) const;

  // Of them all, and etcd.
  Seconds cpu_time() const;
  // Members of a JSON object, each after a comma: what the brokers have asked of etcd and of each other.
  std::string counts() const;

 private:
  const std::string route_;
  std::optional<ServerProcess> etcd_;
  std::deque<Fairlaned> brokers_;
};

}  // namespace fairlane::bench
