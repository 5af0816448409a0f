#pragma once

#include <functional>
#include <map>
#include <memory>
#include <shared_mutex>
#include <string>
#include <string_view>
#include <vector>

#include "server/config/settings.hpp"
#include "server/runtime/budget/budget.hpp"
#include "server/runtime/budget/queue_accounting.hpp"
#include "server/runtime/disk/disk.hpp"
#include "server/runtime/hosted_queue.hpp"
#include "server/runtime/internal_publisher.hpp"
#include "server/runtime/ownership_deadline.hpp"
#include "server/runtime/placement/plan.hpp"

namespace fairlane::runtime {

// The shards, and the directory of which partition lives on which shard. A shard treats each partition as a
// queue of its own. The service's catalog decides which partitions exist. Any thread may use the broker.
class Broker {
 public:
  // Recovers the stored partitions; throws a storage::Error if the data directory cannot be used. `senders`
  // is the most CommandSenders that will exist at one time.
  Broker(const config::Settings& settings, const std::vector<Place>& shards, std::size_t senders);
  ~Broker();

  const config::Settings& settings() const { return settings_; }
  const std::vector<std::unique_ptr<Shard>>& shards() const { return shards_; }
  SharedBudget& budget() { return budget_; }
  Disk::Stats disk_stats() const { return disk_.stats(); }
  bool in_cluster() const { return !settings_.etcd.empty(); }
  OwnershipDeadline& ownership() { return ownership_; }

  // Returns null if this broker hosts no partition of that name.
  QueueRef find(std::string_view name) const;
  // Refuses a partition that has a fault, or that this broker does not serve under this epoch.
  model::Result<QueueRef> find_served(std::string_view name, std::uint64_t epoch) const;
  // The hosted partitions, sorted by name.
  std::vector<QueueRef> list() const;

  // Checks that there is memory for these new partitions of one creator, or for this change of config.
  model::Outcome check_memory(std::span<const model::QueueConfig> configs) const;
  model::Outcome check_memory(const model::QueueConfig& from, const model::QueueConfig& to) const;
  model::Outcome check_node(std::optional<std::uint32_t> node) const;
  QueueCounts count(const std::string& creator) const;

  // The new queue accepts commands at once, and runs them after the first attempt to store its definition.
  QueueRef add(const model::QueueConfig& config);
  // `done` runs on the shard once the config is stored and in force, or on any thread with a refusal.
  void reconfigure(const QueueRef& queue, const model::QueueConfig& config,
                   std::function<void(model::Outcome)> done);
  // Ends the queue's calls and removes its files. `done` runs on any thread.
  void remove(const QueueRef& queue, std::function<void(model::Outcome)> done);
  // Stops all deliveries, and returns how many messages consumers still hold.
  std::uint64_t stop_consumers();

  // Requests wait while there is no publisher.
  void set_internal_publisher(InternalPublisher* publisher);
  void publish_internally(InternalPublisher::Request request);
  // The config of any queue, even one on another broker. Null if there is no such queue.
  std::shared_ptr<const model::QueueConfig> config_of(std::string_view queue) const;

 private:
  friend class LocalPartitions;

  QueueRef register_queue(const model::QueueConfig& config, std::shared_ptr<QueueFiles> files);
  void unregister_queue(const QueueRef& queue);
  // The caller holds `mutex_`.
  Shard& choose_shard(const model::QueueConfig& config);

  static void restore(const QueueRef& queue, Disk::RecoveredQueue& found);
  static void start(const QueueRef& queue);

  const config::Settings settings_;
  SharedBudget budget_;
  Disk disk_;
  OwnershipDeadline ownership_;
  std::vector<std::unique_ptr<Shard>> shards_;

  mutable std::shared_mutex mutex_;
  std::map<std::string, QueueRef, std::less<>> queues_;
  std::map<const Shard*, std::size_t> queue_counts_;
  QueueAccounting accounting_{budget_};

  mutable std::mutex publisher_mutex_;
  InternalPublisher* publisher_ = nullptr;
  std::vector<InternalPublisher::Request> pending_publishes_;
};

}  // namespace fairlane::runtime
