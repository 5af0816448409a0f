#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "server/config/settings.hpp"
#include "server/model/stats.hpp"
#include "server/runtime/budget/budget.hpp"
#include "server/runtime/disk/queue_files.hpp"

namespace fairlane::runtime {

// The data directory, and the threads that wait for the disk so that shards need not. All queues share them.
class Disk {
 public:
  struct RecoveredQueue {
    // If the files have a fault, only the name is set. A queue whose folder is missing gets its config from
    // the data directory's catalog.
    model::QueueConfig config;
    std::shared_ptr<QueueFiles> files;
    core::Recovered contents;
  };

  struct Stats {
    std::uint64_t free_bytes = 0;
    std::uint64_t errors = 0;
    model::WaitHistogram syncs;
  };

  // Locks the data directory, or throws a storage::Error. Disk keeps `budget.free_disk` up to date.
  Disk(const config::Settings& settings, SharedBudget& budget);
  // Disk has to outlive the QueueFiles that it returns.
  ~Disk();

  // Waits until every stored queue is recovered, or found to have a fault.
  std::vector<RecoveredQueue> recover();
  // Recovers one queue that was closed, or whose folder has appeared since the start.
  RecoveredQueue recover(const std::string& name);
  // The next three methods are for a closed queue. They block, and may throw a storage::Error. discard()
  // removes the queue's files.
  void discard(const std::string& name);
  // If a queue is in the data directory's catalog and its folder is missing, recover() reports a fault.
  void add_to_catalog(const model::QueueConfig& config);
  void remove_from_catalog(const std::string& name);
  // The new queue's disk work is ordered after the removal of any earlier queue of that name.
  std::shared_ptr<QueueFiles> create(const model::QueueConfig& config);
  // Waits for the work that was asked for, and leaves maintenance unfinished.
  void stop();

  Stats stats() const;

 private:
  class Files;
  struct Pool;
  std::unique_ptr<Pool> pool_;
};

}  // namespace fairlane::runtime
