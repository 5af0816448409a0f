#include "server/runtime/broker.hpp"

#include <algorithm>
#include <mutex>
#include <set>

#include <fmt/format.h>

#include "server/core/queue.hpp"
#include "server/logging/log.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/placement/topology.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {

Broker::Broker(const config::Settings& settings, const std::vector<Place>& shards, std::size_t senders)
    : settings_(settings),
      budget_(settings.max_memory != 0 ? settings.max_memory : usable_memory() / 2,
              settings.max_client_labels),
      disk_(settings_, budget_) {
  std::vector<Disk::RecoveredQueue> stored = disk_.recover();
  const core::Limits limits{.retry_backoff = settings.retry_backoff,
                            .max_retry_backoff = settings.max_retry_backoff,
                            .client_idle_timeout = settings.client_idle_timeout,
                            .max_clients = settings.max_clients,
                            .max_sources = settings.max_sources,
                            .max_client_labels = settings.max_client_labels_per_queue,
                            .max_producers = settings.max_producers,
                            .cache_bytes = settings.queue_cache_bytes,
                            .max_producers_per_client = settings.max_producers_per_client,
                            .max_tag_ranges = settings.max_tag_ranges};
  for (const Place& place : shards) {
    shards_.push_back(std::make_unique<Shard>(
        Shard::Options{shards_.size(), place, settings.pin, senders, limits}, budget_));
  }

  for (Disk::RecoveredQueue& found : stored) {
    const QueueRef queue = register_queue(found.config, found.files);
    restore(queue, found);
    start(queue);
  }
}

void Broker::restore(const QueueRef& queue, Disk::RecoveredQueue& found) {
  if (found.config.storage == model::Storage::durable && found.files->fault() == nullptr)
    queue->shard.restore(queue, std::move(found.contents));
}

// Shards and the disk send each other work, so both stop before either is destroyed.
Broker::~Broker() {
  for (const auto& shard : shards_) shard->drain();
  disk_.stop();
}

void Broker::reconfigure(const QueueRef& queue, const model::QueueConfig& config,
                         std::function<void(model::Outcome)> done) {
  const auto wanted = std::make_shared<const model::QueueConfig>(config);
  queue->files->redefine(config, [this, queue, wanted, done = std::move(done)](model::Outcome failure) {
    if (failure) return done(std::move(failure));
    {
      const std::scoped_lock lock(mutex_, queue->config_mutex_);
      if (!queue->removed_) {
        accounting_.add(*wanted);
        accounting_.remove(*queue->config_);
      }
      queue->config_ = wanted;
    }
    queue->shard.post([queue, done](Shard& shard) {
      core::Queue* state = shard.open(queue);
      if (state == nullptr) return done(Shard::why_closed(*queue));
      state->reconfigure(*queue->config(), shard.now());
      // What expired under the old config must not come back under the new one. If that commit fails it is
      // retried.
      state->when_synced([done](const model::Outcome&) { done(std::nullopt); });
    });
  });
}

QueueRef Broker::add(const model::QueueConfig& config) {
  QueueRef queue = register_queue(config, disk_.create(config));
  start(queue);
  return queue;
}

model::Outcome Broker::check_node(std::optional<std::uint32_t> node) const {
  if (!node) return std::nullopt;
  std::set<std::uint32_t> nodes;
  for (const auto& shard : shards_) nodes.insert(shard->place().numa_node);
  if (nodes.contains(*node)) return std::nullopt;
  return model::Refusal{model::Reason::invalid_argument,
                        fmt::format("numa_node is {}, but the broker has shards only on node(s) {}", *node,
                                    fmt::join(nodes, ", "))};
}

// Prefers the queue's NUMA node if it names one, then the shard and the node with the fewest of its other
// partitions, and then the shard with the fewest queues.
Shard& Broker::choose_shard(const model::QueueConfig& config) {
  std::optional<std::uint32_t> node = config.numa_node;
  // The config file is applied only once the stored queues have their shards.
  for (const config::DeclaredQueue& declared : settings_.queues) {
    if (declared.patch.numa_node && declared.patch.name == model::queue_of(config.name))
      node = *declared.patch.numa_node;
  }
  // Data that has moved to another machine is still served.
  if (const auto refusal = check_node(node))
    log::warn("queue_misplaced", refusal->message + ", so it is served from one of those",
              {{"queue", config.name}});
  std::map<const Shard*, int> siblings_on_shard;
  std::map<int, int> siblings_on_node;
  const std::string prefix = std::string(model::queue_of(config.name)) + "@";
  for (auto next = queues_.lower_bound(prefix); next != queues_.end() && next->first.starts_with(prefix);
       ++next) {
    ++siblings_on_shard[&next->second->shard];
    ++siblings_on_node[next->second->shard.place().numa_node];
  }
  const auto rank = [&](const std::unique_ptr<Shard>& shard) {
    const int its_node = shard->place().numa_node;
    return std::tuple(node && std::cmp_not_equal(*node, its_node), siblings_on_shard[shard.get()],
                      siblings_on_node[its_node], queue_counts_[shard.get()]);
  };
  return **std::min_element(shards_.begin(), shards_.end(),
                            [&](const auto& one, const auto& other) { return rank(one) < rank(other); });
}

QueueRef Broker::register_queue(const model::QueueConfig& config, std::shared_ptr<QueueFiles> files) {
  const std::unique_lock lock(mutex_);
  Shard& shard = choose_shard(config);
  ++queue_counts_[&shard];
  accounting_.add(config);
  // Engines differ in speed alone, so a stored queue whose engine is unknown here still works.
  const std::size_t engine = find_engine(config.ordering, config.engine)
                                 .value_or(*find_engine(config.ordering, default_engine(config.ordering)));
  return queues_[config.name] = std::make_shared<HostedQueue>(config, engine, *this, shard, std::move(files));
}

void Broker::start(const QueueRef& queue) {
  const auto started = [queue] { queue->shard.post([queue](Shard& shard) { shard.start(*queue); }); };
  queue->files->start(started, [weak = std::weak_ptr(queue)] {
    const QueueRef faulty = weak.lock();
    if (faulty) faulty->shard.post([faulty](Shard& shard) { shard.close(faulty, *faulty->files->fault()); });
  });
}

void Broker::remove(const QueueRef& queue, std::function<void(model::Outcome)> done) {
  unregister_queue(queue);
  // Start the removal now, so that it is ordered before the creation of another queue of this name.
  queue->files->remove([](const model::Outcome&) {});
  queue->shard.post([queue, done = std::move(done)](Shard& shard) {
    shard.close(queue, model::deleted(model::queue_of(queue->name)));
    queue->files->remove(done);
  });
}

void Broker::unregister_queue(const QueueRef& queue) {
  const std::unique_lock lock(mutex_);
  queues_.erase(queue->name);
  --queue_counts_[&queue->shard];
  accounting_.remove(*queue->config());
  queue->removed_ = true;
}

std::vector<QueueRef> Broker::list() const {
  const std::shared_lock lock(mutex_);
  std::vector<QueueRef> all;
  all.reserve(queues_.size());
  for (const auto& entry : queues_) all.push_back(entry.second);
  return all;
}

std::uint64_t Broker::stop_consumers() {
  std::uint64_t in_flight = 0;
  for (const auto& shard : shards_) in_flight += shard->stop_consumers();
  return in_flight;
}

bool HostedQueue::is_owned() const {
  return !broker.in_cluster() || (epoch != 0 && (!in_memory_ || broker.ownership().holds()));
}

QueueRef Broker::find(std::string_view name) const {
  const std::shared_lock lock(mutex_);
  const auto found = queues_.find(name);
  return found == queues_.end() ? nullptr : found->second;
}

model::Result<QueueRef> Broker::find_served(std::string_view name, std::uint64_t epoch) const {
  QueueRef queue = find(name);
  if (!queue || queue->epoch != epoch || epoch == 0) return model::moved(name);
  if (!queue->is_owned()) return ownership_lapsed(name);
  if (const model::Refusal* fault = queue->files->fault()) return *fault;
  return queue;
}

model::Outcome Broker::check_memory(std::span<const model::QueueConfig> configs) const {
  return accounting_.check_new(configs);
}

model::Outcome Broker::check_memory(const model::QueueConfig& from, const model::QueueConfig& to) const {
  return accounting_.check_change(from, to);
}

QueueCounts Broker::count(const std::string& creator) const {
  const std::shared_lock lock(mutex_);
  return accounting_.counts(creator);
}

void Broker::set_internal_publisher(InternalPublisher* publisher) {
  const std::lock_guard lock(publisher_mutex_);
  publisher_ = publisher;
  if (publisher == nullptr) return;
  for (InternalPublisher::Request& request : std::exchange(pending_publishes_, {}))
    publisher->publish(std::move(request));
}

void Broker::publish_internally(InternalPublisher::Request request) {
  const std::lock_guard lock(publisher_mutex_);
  publisher_ != nullptr ? publisher_->publish(std::move(request))
                        : pending_publishes_.push_back(std::move(request));
}

std::shared_ptr<const model::QueueConfig> Broker::config_of(std::string_view queue) const {
  const std::lock_guard lock(publisher_mutex_);
  return publisher_ != nullptr ? publisher_->config_of(queue) : nullptr;
}

}  // namespace fairlane::runtime
