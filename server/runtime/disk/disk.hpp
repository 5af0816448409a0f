#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "server/config/settings.hpp"
#include "server/model/stats.hpp"
#include "server/runtime/budget/budget.hpp"
#include "server/runtime/disk/queue_files.hpp"

namespace fairlane::runtime {

// The data directory, and the threads that wait for the disk so that shards need not. Queues take turns on
// them.
class Disk {
 public:
  struct RecoveredQueue {
    // Only its name is known if the files have a fault, unless the catalog has it and its folder is missing.
    model::QueueConfig config;
    std::shared_ptr<QueueFiles> files;
    core::Recovered contents;
  };

  struct Stats {
    std::uint64_t free_bytes = 0;
    std::uint64_t errors = 0;
    model::WaitHistogram syncs;
  };

  // Locks the directory, or throws a storage::Error. It keeps the budget's free disk up to date.
  Disk(const config::Settings& settings, SharedBudget& budget);
  // It has to outlive its QueueFiles.
  ~Disk();

  // Waits until every stored queue is recovered, or found to have a fault.
  std::vector<RecoveredQueue> recover();
  // The same for one whose folder has appeared since, or that was closed.
  RecoveredQueue recover(const std::string& name);
  // These three are for a queue that is closed. They wait, and may throw a storage::Error.
  // Removes its files.
  void discard(const std::string& name);
  // Puts it in the catalog, so that recover() reports its folder as missing, or takes it out.
  void add_to_catalog(const model::QueueConfig& config);
  void remove_from_catalog(const std::string& name);
  // Its work comes after the removal of an earlier queue of that name.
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
