#pragma once

#include <map>
#include <memory>
#include <span>
#include <string>

#include "server/model/queue_config.hpp"
#include "server/runtime/budget/budget.hpp"

namespace fairlane::runtime {

// Each partition counts as one queue.
struct QueueCounts {
  std::uint64_t all = 0;
  std::uint64_t of_creator = 0;
};

// Counts the queues of each creator, and charges the creator for the memory that they take while empty. All
// methods except the checks need the broker's lock.
class QueueAccounting {
 public:
  explicit QueueAccounting(SharedBudget& budget) : budget_(budget) {}

  QueueCounts counts(const std::string& creator) const;
  // Checks the queues that one client creates together, so that it gets all or none.
  model::Outcome check_new(std::span<const model::QueueConfig> configs) const;
  model::Outcome check_change(const model::QueueConfig& from, const model::QueueConfig& to) const;

  void add(const model::QueueConfig& config) { count(config, +1); }
  void remove(const model::QueueConfig& config) { count(config, -1); }

 private:
  struct Creator {
    std::shared_ptr<core::Account> account;
    std::int64_t queues = 0;
  };

  void count(const model::QueueConfig& config, int sign);
  model::Outcome check_memory(const std::string& creator, std::uint64_t bytes) const;

  SharedBudget& budget_;
  std::map<std::string, Creator> creators_;
  std::int64_t queues_ = 0;
};

}  // namespace fairlane::runtime
