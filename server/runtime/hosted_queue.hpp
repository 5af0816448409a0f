#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "server/core/base/intrusive.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/refusal.hpp"
#include "server/runtime/disk/queue_files.hpp"
#include "server/runtime/ingress/engine.hpp"

namespace fairlane::runtime {

class Broker;
class QueueState;
class Shard;

// A queue and the shard that it lives on. Any thread may hold one and use its public part.
class HostedQueue : public std::enable_shared_from_this<HostedQueue> {
 public:
  HostedQueue(const model::QueueConfig& first, std::size_t engine_index, Broker& owner, Shard& its_shard,
              std::shared_ptr<QueueFiles> its_files)
      : name(first.name),
        engine(engine_index),
        broker(owner),
        shard(its_shard),
        files(std::move(its_files)),
        in_memory_(first.storage == model::Storage::memory && files->fault() == nullptr),
        config_(std::make_shared<model::QueueConfig>(first)) {}

  // The config as it was last stored. The shard applies it a moment later.
  std::shared_ptr<const model::QueueConfig> config() const {
    const std::lock_guard lock(config_mutex_);
    return config_;
  }

  const std::string name;
  // The engine that carries the queue's publishes, as an index in engines().
  const std::size_t engine;
  Broker& broker;
  Shard& shard;
  const std::shared_ptr<QueueFiles> files;

  // The epoch under which this broker serves the queue, or zero if it does not.
  std::atomic<std::uint64_t> epoch{0};

  // Whether the queue may confirm and deliver messages. In a cluster it needs an epoch, and a memory queue
  // also needs the broker's OwnershipDeadline to hold.
  bool is_owned() const;

  model::Time key() const { return deadline_; }

 private:
  friend Broker;
  friend Shard;

  const bool in_memory_;
  mutable std::mutex config_mutex_;
  std::shared_ptr<const model::QueueConfig> config_;
  // Whether the queue has left the broker's directory. The broker's lock guards this.
  bool removed_ = false;

  // Only the shard uses the rest. The shard owns `state_`, which exists from the first command until the
  // queue has closed and its last commit has ended.
  QueueState* state_ = nullptr;
  model::Outcome closed_;
  // Commands wait here until the first attempt to store the queue's definition has ended.
  std::optional<std::vector<CommandPtr>> deferred_{std::in_place};
  model::Time deadline_ = model::never;
  core::TreeHook by_deadline_;
  core::ListHook changed_;
};

using QueueRef = std::shared_ptr<HostedQueue>;

}  // namespace fairlane::runtime
