#include "server/runtime/broker.hpp"

#include <algorithm>
#include <mutex>
#include <set>

#include <fmt/format.h>

#include "common/text.hpp"
#include "server/core/queue.hpp"
#include "server/logging/log.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/placement/topology.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

using model::unknown_queue;

model::Result<QueueRef> unless_faulty(const QueueRef& queue) {
  if (const model::Refusal* fault = queue->files->fault()) return *fault;
  return queue;
}

}  // namespace

Broker::Broker(const config::Settings& settings, const std::vector<Place>& shards, std::size_t ports)
    : settings_(settings),
      budget_(settings.max_memory != 0 ? settings.max_memory : usable_memory() / 2,
              settings.max_client_labels),
      disk_(settings_, budget_) {
  std::vector<Disk::Found> stored = disk_.recover();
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
    shards_.push_back(
        std::make_unique<Shard>(Shard::Options{shards_.size(), place, settings.pin, ports, limits}, budget_));
  }

  // A shard that has a queue may look for its dead-letter queue, so all are listed first.
  std::vector<QueueRef> hosted;
  hosted.reserve(stored.size());
  for (Disk::Found& found : stored) hosted.push_back(host(found.config, found.files));
  for (std::size_t i = 0; i < stored.size(); ++i) restore(hosted[i], stored[i]);
  for (const QueueRef& queue : hosted) start(queue);
}

void Broker::restore(const QueueRef& queue, Disk::Found& found) {
  if (found.config.storage == model::Storage::durable && found.files->fault() == nullptr)
    queue->shard.restore(queue, std::move(found.contents));
}

// Shards and the disk send each other work, so both stop before either is destroyed.
Broker::~Broker() {
  for (const auto& shard : shards_) shard->drain();
  disk_.stop();
}

model::Result<QueueRef> Broker::create(const model::QueuePatch& patch, std::string_view client) {
  model::Result<model::QueueConfig> wanted = new_config(settings_, patch);
  if (const auto* refusal = std::get_if<model::Refusal>(&wanted)) return *refusal;
  auto& config = std::get<model::QueueConfig>(wanted);
  config.creator = client;

  const std::unique_lock lock(mutex_);
  if (const auto found = queues_.find(config.name); found != queues_.end()) {
    const std::string_view difference = first_difference(*found->second->config(), config);
    if (difference.empty() || found->second->files->fault() != nullptr) return unless_faulty(found->second);
    return already_exists(config, difference);
  }
  if (auto refusal = check_node(config.numa_node)) return *refusal;
  if (auto refusal = creators_.check_new({&config, 1})) return *refusal;
  if (auto refusal = prepare_dead_letters(config, client, /*is_new=*/true)) return *refusal;
  return add(config);
}

// The disk runs one queue's updates in turn, so each starts from the result of the one before.
void Broker::update(const QueueRef& queue, model::QueuePatch patch, std::string client,
                    std::function<void(model::Outcome)> done) {
  const auto change = [this, queue, patch = std::move(patch),
                       client = std::move(client)](const model::QueueConfig& current) {
    model::Result<model::QueueConfig> wanted = changed_config(settings_, current, patch);
    const auto* config = std::get_if<model::QueueConfig>(&wanted);
    if (config == nullptr) return wanted;
    if (auto refusal = config->numa_node != current.numa_node ? check_node(config->numa_node) : std::nullopt)
      return model::Result<model::QueueConfig>(*refusal);
    const std::unique_lock lock(mutex_);
    if (auto refusal = creators_.check_change(current, *config))
      return model::Result<model::QueueConfig>(*refusal);
    if (config->dead_letter_queue == current.dead_letter_queue) return wanted;
    if (auto refusal = prepare_dead_letters(*config, client, /*is_new=*/false))
      return model::Result<model::QueueConfig>(*refusal);
    queue->next_dead_letter_queue_ = config->dead_letter_queue;
    return wanted;
  };
  redefine(queue, change, std::move(done));
}

void Broker::redefine(const QueueRef& queue, Change change, std::function<void(model::Outcome)> done) {
  queue->files->redefine(std::move(change), [this, queue, done = std::move(done)](
                                                const model::Result<model::QueueConfig>& outcome) {
    const auto* config = std::get_if<model::QueueConfig>(&outcome);
    {
      const std::scoped_lock lock(mutex_, queue->config_mutex_);
      queue->next_dead_letter_queue_.clear();
      if (config != nullptr && !queue->removed) {
        creators_.add(*config);
        creators_.remove(*queue->config_);
      }
      if (config != nullptr) queue->config_ = std::make_shared<model::QueueConfig>(*config);
    }
    if (config == nullptr) return done(std::get<model::Refusal>(outcome));
    queue->shard.post([queue, done](Shard& shard) {
      core::Queue* state = shard.open(queue);
      if (state == nullptr) return done(Shard::why_closed(*queue));
      state->reconfigure(*queue->config(), shard.now());
      // What expired under the old config must not come back under the new one. If that commit fails it
      // is retried.
      state->when_synced([done](const model::Outcome&) { done(std::nullopt); });
    });
  });
}

// Checks that the config's dead letters have somewhere to go, and creates that queue if need be.
model::Outcome Broker::prepare_dead_letters(const model::QueueConfig& config, std::string_view client,
                                            bool is_new) {
  const std::string& target = config.dead_letter_queue;
  if (target.empty()) return std::nullopt;
  std::set<std::string> seen;
  for (std::vector<std::string> todo{target}; !todo.empty();) {
    const std::string next = std::move(todo.back());
    todo.pop_back();
    if (next == config.name) return dead_letter_cycle(config);
    const auto found = queues_.find(next);
    if (found == queues_.end() || !seen.insert(next).second) continue;
    todo.push_back(found->second->config()->dead_letter_queue);
    todo.push_back(found->second->next_dead_letter_queue_);
  }

  const auto found = queues_.find(target);
  if (found == queues_.end()) {
    std::vector<model::QueueConfig> wanted(is_new ? 1 : 0, config);
    wanted.emplace_back(default_config(settings_, target, config.storage)).creator = client;
    if (auto refusal = creators_.check_new(wanted)) return refusal;
    add(wanted.back());
    return std::nullopt;
  }
  if (const model::Refusal* fault = found->second->files->fault()) return *fault;
  return check_dead_letter_storage(config, *found->second->config());
}

model::Result<QueueRef> Broker::find(std::string_view name) const {
  const std::shared_lock lock(mutex_);
  const auto found = queues_.find(name);
  if (found == queues_.end()) return unknown_queue(name);
  return unless_faulty(found->second);
}

model::Result<QueueRef> Broker::find_or_create(std::string_view name, std::string_view client,
                                               std::optional<model::Storage> storage) {
  model::Result<QueueRef> found = find(name);
  const auto* missing = std::get_if<model::Refusal>(&found);
  if (missing == nullptr || missing->reason != model::Reason::unknown_queue || name.empty()) return found;
  if (!settings_.auto_create) return model::not_auto_created(name);

  const std::unique_lock lock(mutex_);
  if (const auto made = queues_.find(name); made != queues_.end()) return unless_faulty(made->second);
  model::QueueConfig config = default_config(settings_, name, storage);
  config.creator = client;
  if (auto refusal = creators_.check_new({&config, 1})) return *refusal;
  return add(config);
}

QueueRef Broker::add(const model::QueueConfig& config) {
  QueueRef queue = host(config, disk_.create(config));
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

// The one with the fewest queues, of the queue's node if it has one.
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
  const auto rank = [&](const std::unique_ptr<Shard>& shard) {
    return std::pair(node && std::cmp_not_equal(*node, shard->place().numa_node), queue_counts_[shard.get()]);
  };
  return **std::min_element(shards_.begin(), shards_.end(),
                            [&](const auto& one, const auto& other) { return rank(one) < rank(other); });
}

QueueRef Broker::host(const model::QueueConfig& config, std::shared_ptr<QueueFiles> files) {
  Shard& shard = choose_shard(config);
  ++queue_counts_[&shard];
  creators_.add(config);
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

model::Result<QueueRef> Broker::remove(std::string_view name, const Visible& visible) {
  const std::unique_lock lock(mutex_);
  const auto found = queues_.find(name);
  if (found == queues_.end()) return unknown_queue(name);
  const QueueFiles& files = *found->second->files;
  if (files.fault() != nullptr && !files.missing()) return *files.fault();
  for (const auto& [other, user] : queues_) {
    if (user->config()->dead_letter_queue != name && user->next_dead_letter_queue_ != name) continue;
    return in_use_for_dead_letters(name, !visible || visible(other) ? other : "");
  }
  QueueRef queue = found->second;
  unlist(queue);
  // Under the lock, so that it comes before the creation of another queue of this name.
  queue->files->remove([](const model::Outcome&) {});
  return queue;
}

void Broker::unlist(const QueueRef& queue) {
  queues_.erase(queue->name);
  --queue_counts_[&queue->shard];
  creators_.remove(*queue->config());
  queue->removed = true;
}

std::vector<QueueRef> Broker::list(std::string_view after, std::size_t most, const Visible& visible) const {
  const std::shared_lock lock(mutex_);
  std::vector<QueueRef> page;
  for (auto next = queues_.upper_bound(after); next != queues_.end() && page.size() < most; ++next) {
    if (!visible || visible(next->first)) page.push_back(next->second);
  }
  return page;
}

std::uint64_t Broker::stop_consumers() {
  std::uint64_t in_flight = 0;
  for (const auto& shard : shards_) in_flight += shard->stop_consumers();
  return in_flight;
}

bool HostedQueue::speaks() const {
  return !broker.in_cluster() || (epoch != 0 && (!in_memory_ || broker.ownership().holds()));
}

model::Result<QueueRef> Broker::find_partition(std::string_view name, std::uint64_t epoch) const {
  const std::shared_lock lock(mutex_);
  const auto found = queues_.find(name);
  if (found == queues_.end() || found->second->epoch != epoch || epoch == 0) return model::moved(name);
  if (!found->second->speaks()) return ownership_lapsed(name);
  return unless_faulty(found->second);
}

bool Broker::is_missing(std::string_view name) const {
  const std::shared_lock lock(mutex_);
  const auto found = queues_.find(name);
  return found != queues_.end() && found->second->files->missing();
}

std::shared_ptr<Forwarder> Broker::forwarder() const {
  const std::shared_lock lock(mutex_);
  return forwarder_;
}

void Broker::set_forwarder(std::shared_ptr<Forwarder> forwarder) {
  const std::unique_lock lock(mutex_);
  forwarder_ = std::move(forwarder);
}

model::Outcome Broker::check_new(std::span<const model::QueueConfig> configs) const {
  const std::shared_lock lock(mutex_);
  return creators_.check_new(configs);
}

}  // namespace fairlane::runtime
