#include "server/runtime/broker.hpp"

#include <algorithm>
#include <mutex>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/runtime/placement/topology.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

core::Refusal unknown_queue(std::string_view name, std::string_view advice = "") {
  return {core::Reason::unknown_queue, fmt::format("queue {} does not exist{}", quote(name), advice)};
}

core::Refusal unfit_engine(const core::QueueConfig& config) {
  return {core::Reason::invalid_argument,
          config.ordering == core::Ordering::per_source
              ? fmt::format("engine {} was given, but only fifo and relaxed queues take an engine",
                            quote(config.engine))
              : fmt::format("a {} queue has no engine {}; its engines are {}", core::name_of(config.ordering),
                            quote(config.engine), list_engines(config.ordering))};
}

std::string_view first_difference(const core::QueueConfig& one, const core::QueueConfig& other) {
  if (one.ordering != other.ordering) return "ordering";
  if (one.engine != other.engine) return "engine";
  if (one.max_bytes != other.max_bytes) return "max_bytes";
  return one.ack_timeout != other.ack_timeout ? "ack_timeout" : "weights";
}

}  // namespace

Broker::Broker(const config::Settings& settings, const std::vector<Place>& shards, std::size_t ports)
    : settings_(settings),
      budget_{.memory_limit = settings.max_memory != 0 ? settings.max_memory : usable_memory() / 2,
              .label_limit = settings.max_client_labels} {
  const core::Limits limits{.retry_backoff = settings.retry_backoff,
                            .max_retry_backoff = settings.max_retry_backoff,
                            .client_idle_timeout = settings.client_idle_timeout,
                            .max_clients = settings.max_clients,
                            .max_sources = settings.max_sources,
                            .max_client_labels = settings.max_client_labels_per_queue};
  for (const Place& place : shards) {
    shards_.push_back(std::make_unique<Shard>(Shard::Options{place, settings.pin, ports, limits}, budget_));
  }
}

Broker::~Broker() = default;

core::QueueConfig Broker::default_config(std::string_view name) const {
  return {.name = std::string(name),
          .max_bytes = settings_.queue_max_bytes,
          .ack_timeout = settings_.ack_timeout};
}

QueueOrRefusal Broker::create(core::QueueConfig config) {
  if (config.engine.empty()) config.engine = default_engine(config.ordering);
  const std::optional<std::size_t> engine = find_engine(config.ordering, config.engine);
  if (!engine) return unfit_engine(config);
  QueueOrRefusal result = find_or_add(config, *engine);
  const QueueRef* queue = std::get_if<QueueRef>(&result);
  if (queue == nullptr || (*queue)->config == config) return result;
  return core::Refusal{core::Reason::queue_exists,
                       fmt::format("queue {} already exists and differs in its {}", quote(config.name),
                                   first_difference((*queue)->config, config))};
}

QueueOrRefusal Broker::find(std::string_view name) const {
  const std::shared_lock lock(mutex_);
  const auto found = queues_.find(name);
  if (found == queues_.end()) return unknown_queue(name);
  return found->second;
}

QueueOrRefusal Broker::find_or_create(std::string_view name) {
  QueueOrRefusal found = find(name);
  if (std::holds_alternative<QueueRef>(found)) return found;
  if (!settings_.auto_create) return unknown_queue(name, ", and auto_create is off: create it first");
  return find_or_add(default_config(name), lanes_engine);
}

QueueOrRefusal Broker::find_or_add(const core::QueueConfig& config, std::size_t engine) {
  const std::unique_lock lock(mutex_);
  if (const auto found = queues_.find(config.name); found != queues_.end()) return found->second;
  if (queues_.size() >= settings_.max_queues) {
    return core::Refusal{core::Reason::too_many_queues,
                         fmt::format("cannot create queue {}: the broker already has {} queues (max_queues)",
                                     quote(config.name), queues_.size())};
  }
  Shard& emptiest =
      **std::min_element(shards_.begin(), shards_.end(), [&](const auto& one, const auto& other) {
        return queue_counts_[one.get()] < queue_counts_[other.get()];
      });
  ++queue_counts_[&emptiest];
  return queues_[config.name] = std::make_shared<HostedQueue>(config, engine, emptiest);
}

QueueOrRefusal Broker::remove(std::string_view name) {
  const std::unique_lock lock(mutex_);
  const auto found = queues_.find(name);
  if (found == queues_.end()) return unknown_queue(name);
  QueueRef queue = std::move(found->second);
  queues_.erase(found);
  --queue_counts_[&queue->shard];
  queue->removed = true;
  return queue;
}

std::vector<QueueRef> Broker::list(std::string_view after, std::size_t most) const {
  const std::shared_lock lock(mutex_);
  std::vector<QueueRef> page;
  for (auto next = queues_.upper_bound(after); next != queues_.end() && page.size() < most; ++next) {
    page.push_back(next->second);
  }
  return page;
}

}  // namespace fairlane::runtime
