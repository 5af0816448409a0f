#pragma once

#include <functional>
#include <map>
#include <memory>
#include <shared_mutex>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "server/config/settings.hpp"
#include "server/runtime/budget.hpp"
#include "server/runtime/creators.hpp"
#include "server/runtime/disk.hpp"
#include "server/runtime/forwarder.hpp"
#include "server/runtime/hosted_queue.hpp"
#include "server/runtime/ownership_deadline.hpp"
#include "server/runtime/placement/plan.hpp"
#include "server/runtime/queue_rules.hpp"

namespace fairlane::runtime {

// The shards, and the directory of which queue lives on which. Any thread may use it; a call looks its
// queue up once and then talks to the shard through a CommandSender.
class Broker {
 public:
  // Recovers the stored queues; throws a storage::Error if the data directory cannot be used. `ports` is the
  // most ports that will be open at one time.
  Broker(const config::Settings& settings, const std::vector<Place>& shards, std::size_t ports);
  ~Broker();

  const config::Settings& settings() const { return settings_; }
  const std::vector<std::unique_ptr<Shard>>& shards() const { return shards_; }
  SharedBudget& budget() { return budget_; }
  Disk::Stats disk_stats() const { return disk_.stats(); }

  // Whether the caller may know of a queue.
  using Visible = std::function<bool(std::string_view name)>;

  // All but list() refuse a queue whose files have a fault. Queues that a call creates count against
  // `client`.
  //
  // Succeeds too if the queue exists with an equal config.
  model::Result<QueueRef> create(const model::QueuePatch& patch, std::string_view client = "");
  // `done` runs on the shard once the config is stored and in force, or on any thread with a refusal.
  void update(const QueueRef& queue, model::QueuePatch patch, std::string client,
              std::function<void(model::Outcome)> done);
  model::Result<QueueRef> find(std::string_view name) const;
  // For publishing and consuming, which create a queue unless that is switched off.
  model::Result<QueueRef> find_or_create(std::string_view name, std::string_view client,
                                         std::optional<model::Storage> storage = std::nullopt);
  // Takes it out of the directory and begins to remove its files. The caller then closes it on its shard.
  // It also takes one whose folder is missing.
  model::Result<QueueRef> remove(std::string_view name, const Visible& visible = {});
  // In the order of their names, starting after `after`.
  std::vector<QueueRef> list(std::string_view after, std::size_t most, const Visible& visible = {}) const;
  // Consumers get no more messages. Returns how many they still hold.
  std::uint64_t stop_consumers();

  // In a cluster, etcd says which queues there are, and a LocalPartitions puts those of this broker in the
  // directory.
  bool in_cluster() const { return !settings_.etcd.empty(); }
  // One that is served under this epoch.
  model::Result<QueueRef> find_partition(std::string_view name, std::uint64_t epoch) const;
  // Whether it has lost its folder.
  bool is_missing(std::string_view name) const;
  OwnershipDeadline& ownership() { return ownership_; }
  // Null until the cluster has set it.
  std::shared_ptr<Forwarder> forwarder() const;
  void set_forwarder(std::shared_ptr<Forwarder> forwarder);
  // Whether this broker has room for them.
  model::Outcome check_new(std::span<const model::QueueConfig> configs) const;

 private:
  friend class LocalPartitions;

  using Change = std::function<model::Result<model::QueueConfig>(const model::QueueConfig&)>;
  void redefine(const QueueRef& queue, Change change, std::function<void(model::Outcome)> done);

  // These need the lock.
  void unlist(const QueueRef& queue);
  model::Outcome prepare_dead_letters(const model::QueueConfig& config, std::string_view client, bool is_new);
  QueueRef add(const model::QueueConfig& config);
  QueueRef host(const model::QueueConfig& config, std::shared_ptr<QueueFiles> files);
  Shard& choose_shard(const model::QueueConfig& config);

  model::Outcome check_node(std::optional<std::uint32_t> node) const;
  static void restore(const QueueRef& queue, Disk::Found& found);
  static void start(const QueueRef& queue);

  const config::Settings settings_;
  SharedBudget budget_;
  Disk disk_;
  OwnershipDeadline ownership_;
  std::vector<std::unique_ptr<Shard>> shards_;

  mutable std::shared_mutex mutex_;
  std::map<std::string, QueueRef, std::less<>> queues_;
  std::map<const Shard*, std::size_t> queue_counts_;
  std::shared_ptr<Forwarder> forwarder_;
  Creators creators_{settings_, budget_};
};

}  // namespace fairlane::runtime
