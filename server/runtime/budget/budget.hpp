#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "server/core/base/budget.hpp"
#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::runtime {

// The broker's memory, disk space and metric labels, which all threads draw on.
class SharedBudget {
 public:
  SharedBudget(std::uint64_t memory, std::int64_t labels) : memory_limit(memory), label_limit(labels) {}

  // `unreported` is what the caller holds for messages and has not added yet.
  std::uint64_t free_memory(std::int64_t unreported = 0) const;
  std::shared_ptr<core::Account> account(std::string_view client);

  // These check that the client may use `bytes` more for calls and connections, or for queues.
  model::Outcome check_calls(std::string_view client, const core::Account& account, std::uint64_t bytes,
                             model::Purpose purpose) const;
  model::Outcome check_bookkeeping(std::string_view client, const core::Account& account,
                                   std::uint64_t bytes) const;
  void use_for_calls(core::Account& account, std::int64_t bytes, model::Purpose purpose);

  void count_hit(model::Limit limit) { ++hits_[static_cast<std::size_t>(limit)]; }
  std::uint64_t hits(model::Limit limit) const { return hits_[static_cast<std::size_t>(limit)]; }

  const std::uint64_t memory_limit;
  const std::int64_t label_limit;
  // Bytes of memory.
  std::atomic<std::int64_t> messages{0};
  std::atomic<std::int64_t> bookkeeping{0};
  std::atomic<std::int64_t> calls{0};
  std::atomic<std::int64_t> labels_used{0};
  std::atomic<std::uint64_t> free_disk{0};

 private:
  bool within_share(const core::Account& account, std::uint64_t bytes) const;
  model::Refusal memory_full(std::string_view client, const core::Account& account,
                             std::string_view wanted) const;

  alignas(128) std::array<std::atomic<std::uint64_t>, model::limit_names.size()> hits_{};
  model::ByPurpose<std::atomic<std::int64_t>> calls_for_{};
  std::mutex mutex_;
  std::map<std::string, std::weak_ptr<core::Account>, std::less<>> accounts_;
  // When there are this many accounts, the expired ones are dropped.
  std::size_t prune_at_ = 0;
};

// One shard's view of the shared budget. It reports the memory of messages in steps, so that shards rarely
// write to the cache line that they share; the limit can be passed by a step and a request for each shard.
class ShardBudget final : public core::Budget {
 public:
  explicit ShardBudget(SharedBudget& shared) : shared_(shared) {}

  std::uint64_t memory_limit() const override { return shared_.memory_limit; }
  std::uint64_t free_memory() const override { return shared_.free_memory(held_ - reported_); }
  void use_memory(std::int64_t bytes) override;
  void use_bookkeeping(std::int64_t bytes) override { shared_.bookkeeping += bytes; }
  std::uint64_t free_disk() const override { return shared_.free_disk.load(std::memory_order_relaxed); }
  std::shared_ptr<core::Account> account(std::string_view client) override { return shared_.account(client); }
  void count_hit(model::Limit limit) override { shared_.count_hit(limit); }
  bool take_label() override;
  void return_label() override { shared_.labels_used.fetch_sub(1, std::memory_order_relaxed); }

 private:
  SharedBudget& shared_;
  std::int64_t held_ = 0;
  std::int64_t reported_ = 0;
};

}  // namespace fairlane::runtime
