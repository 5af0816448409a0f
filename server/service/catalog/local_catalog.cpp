#include "server/service/catalog/local_catalog.hpp"

#include <future>
#include <random>
#include <thread>

#include "server/logging/log.hpp"
#include "server/model/partition_names.hpp"
#include "server/service/catalog/queue_configs.hpp"

namespace fairlane::service {
namespace {

bool is_readable(const runtime::QueueRef& partition) {
  return partition->files->fault() == nullptr || partition->files->missing();
}

bool are_of_one_queue(const QueueConfig& one, const QueueConfig& other) {
  return one.generation == other.generation && one.partitions == other.partitions &&
         one.storage == other.storage && one.ordering == other.ordering;
}

}  // namespace

// Calls back with the first failure once every step has answered.
class LocalCatalog::Join : public std::enable_shared_from_this<Join> {
 public:
  explicit Join(Finished done) : done_(std::move(done)) {}

  // The callback of one more step.
  Finished step() {
    ++steps_;
    return [self = shared_from_this()](Outcome failure) { self->finish_step(std::move(failure)); };
  }

 private:
  void finish_step(Outcome failure) {
    std::unique_lock lock(mutex_);
    if (!failure_) failure_ = std::move(failure);
    lock.unlock();
    if (--steps_ == 0) std::exchange(done_, nullptr)(std::move(failure_));
  }

  Finished done_;
  std::atomic<int> steps_{0};
  std::mutex mutex_;
  Outcome failure_;
};

// Gathers the writes, which the catalog applies if the edit accepts. The rules never read what they have
// written.
class LocalCatalog::Change final : public CatalogChange {
 public:
  explicit Change(const LocalCatalog& catalog) : catalog_(catalog), broker_(catalog.broker_) {}

  const config::Settings& settings() const override { return broker_.settings(); }
  runtime::QueueCounts count(const std::string& creator) const override { return broker_.count(creator); }

  const QueueConfig* find(std::string_view queue) const override {
    const auto found = catalog_.entries_.find(queue);
    return found == catalog_.entries_.end() ? nullptr : found->second->config.get();
  }

  void for_each(const std::function<void(const QueueConfig&)>& visit) const override {
    for (const auto& entry : catalog_.entries_) visit(*entry.second->config);
  }

  Outcome fault(std::string_view queue) const override {
    const QueueConfig* config = find(queue);
    if (config == nullptr) return std::nullopt;
    for (const runtime::QueueRef& partition : catalog_.partitions_of(*config)) {
      if (const Refusal* why = partition->files->fault()) return *why;
    }
    return std::nullopt;
  }

  Outcome check_room(std::span<const QueueConfig> configs) const override {
    std::vector<QueueConfig> partitions;
    for (const QueueConfig& config : configs) {
      if (auto refusal = broker_.check_node(config.numa_node)) return refusal;
      partitions.insert(partitions.end(), config.partitions, config);
    }
    return broker_.check_memory(partitions);
  }

  // The disk orders the work on one folder. A crash must not leave other folders of the old queue beside the
  // new one.
  Outcome add(QueueConfig config) override {
    const auto [first, end] = catalog_.removing_.equal_range(config.name);
    if (std::any_of(first, end, [&](const auto& old) { return old.second > 1 || config.partitions > 1; }))
      return still_being_deleted(config.name);
    added.push_back(std::move(config));
    return std::nullopt;
  }

  Outcome update(const QueueConfig& config) override {
    const QueueConfig& current = *find(config.name);
    if (auto refusal =
            config.numa_node != current.numa_node ? broker_.check_node(config.numa_node) : std::nullopt)
      return refusal;
    updated = config;
    return broker_.check_memory(current, config);
  }

  // A damaged queue is never deleted, unless its folder is gone and it has nothing left to lose.
  Outcome remove(const std::string& queue) override {
    for (const runtime::QueueRef& partition : catalog_.partitions_of(*find(queue))) {
      if (!is_readable(partition)) return *partition->files->fault();
    }
    removed = queue;
    return std::nullopt;
  }

  std::vector<QueueConfig> added;
  std::optional<QueueConfig> updated;
  std::optional<std::string> removed;

 private:
  const LocalCatalog& catalog_;
  const runtime::Broker& broker_;
};

LocalCatalog::LocalCatalog(runtime::Broker& broker) : broker_(broker) {
  ByText<std::vector<runtime::QueueRef>> by_queue;
  for (const runtime::QueueRef& partition : broker_.list())
    by_queue[std::string(queue_of(partition->name))].push_back(partition);
  for (const auto& [name, stored] : by_queue) adopt(name, stored);

  for (const auto& entry : by_queue) {
    const std::shared_ptr<const QueueConfig> config = entries_.at(entry.first)->config;
    if (config->dead_letter_queue.empty() || entries_.contains(config->dead_letter_queue)) continue;
    QueueConfig target = default_config(broker_.settings(), config->dead_letter_queue, config->storage);
    target.creator = config->creator;
    add(std::move(target), nullptr);
  }
}

LocalCatalog::~LocalCatalog() {
  while (changes_under_way_ != 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

// An update is stored in the first partition first, so the lowest one that can be read has the latest config.
void LocalCatalog::adopt(const std::string& name, const std::vector<runtime::QueueRef>& stored) {
  const auto rank = [](const runtime::QueueRef& partition) {
    return std::pair(!is_readable(partition), number_of(partition->name));
  };
  const runtime::QueueRef first = *std::ranges::min_element(stored, {}, rank);
  QueueConfig config = *first->config();
  config.name = name;
  for (const runtime::QueueRef& partition : stored) {
    if (!is_readable(first) && partition->name != name)
      config.partitions = std::max({config.partitions, number_of(partition->name) + 1, 2U});
  }
  const std::uint64_t generation = ++version_;
  set_entry(config, generation);

  for (std::uint32_t number = 0; number < config.partitions; ++number) {
    const QueueConfig wanted = partition_config(config, number);
    runtime::QueueRef partition = broker_.find(wanted.name);
    if (!partition && first->files->fault() != nullptr) continue;
    if (!partition) {
      log::warn("partition_created",
                "the data directory has only some partitions of this queue, so this one starts empty",
                {{"queue", wanted.name}});
      partition = broker_.add(wanted);
    }
    const bool sound = partition->files->fault() == nullptr;
    if (sound && !are_of_one_queue(*partition->config(), wanted)) continue;
    partition->epoch = generation;
    if (!sound || *partition->config() == wanted) continue;
    const auto reconfigured = std::make_shared<std::promise<void>>();
    broker_.reconfigure(partition, wanted, [reconfigured](const Outcome&) { reconfigured->set_value(); });
    reconfigured->get_future().wait();
  }
  for (const runtime::QueueRef& partition : stored) {
    if (partition->epoch == 0)
      log::warn("queue_misplaced",
                "this folder belongs to another queue of the same name, so it is not served",
                {{"queue", partition->name}});
  }
}

EntryRef LocalCatalog::find(std::string_view queue) const {
  const std::shared_lock lock(entries_mutex_);
  const auto found = entries_.find(queue);
  return found == entries_.end() ? nullptr : found->second;
}

std::vector<EntryRef> LocalCatalog::list(std::string_view after, std::size_t most,
                                         const Visible& visible) const {
  const std::shared_lock lock(entries_mutex_);
  std::vector<EntryRef> page;
  for (auto next = entries_.upper_bound(after); next != entries_.end() && page.size() < most; ++next) {
    if (visible(next->first)) page.push_back(next->second);
  }
  return page;
}

void LocalCatalog::change(Edit edit, Confirm confirm, Finished done) {
  std::unique_lock lock(change_mutex_);
  if (updating_ && confirm == Confirm::once_stored) {
    waiting_changes_.emplace_back(
        [this, edit = std::move(edit), confirm, done = std::move(done)] { change(edit, confirm, done); });
    return;
  }
  Change writes(*this);
  Outcome refusal = edit(writes);
  if (refusal || confirm == Confirm::once_listed) {
    for (QueueConfig& config : refusal ? std::span<QueueConfig>() : writes.added)
      add(std::move(config), nullptr);
    lock.unlock();
    return done(std::move(refusal));
  }

  const bool updates = writes.updated && *writes.updated != *writes.find(writes.updated->name);
  updating_ = updates;
  ++changes_under_way_;
  const auto join = std::make_shared<Join>([this, updates, done = std::move(done)](Outcome failure) {
    done(std::move(failure));
    if (updates) end_update();
    --changes_under_way_;
  });
  const Finished applied = join->step();
  for (QueueConfig& config : writes.added) add(std::move(config), join);
  if (writes.updated) update(*writes.updated, join);
  if (writes.removed) remove(*writes.removed, join);
  lock.unlock();
  applied(std::nullopt);
}

void LocalCatalog::end_update() {
  std::unique_lock lock(change_mutex_);
  updating_ = false;
  const auto waiting = std::exchange(waiting_changes_, {});
  lock.unlock();
  for (const auto& retry : waiting) retry();
}

void LocalCatalog::add(QueueConfig config, const JoinRef& join) {
  // A cluster that this broker joins later tells by it which partitions belong together.
  if (std::random_device random; config.partitions > 1)
    config.generation = std::uint64_t{random()} << 32 | random() | 1;
  const std::uint64_t generation = ++version_;
  for (std::uint32_t number = 0; number < config.partitions; ++number) {
    const runtime::QueueRef partition = broker_.add(partition_config(config, number));
    partition->epoch = generation;
    if (join) partition->files->define(join->step());
  }
  set_entry(config, generation);
}

// The first partition decides. If another then fails, repeating the update or a restart completes it.
void LocalCatalog::update(const QueueConfig& config, const JoinRef& join) {
  const auto store = [this, config](const runtime::QueueRef& partition, Finished done) {
    const QueueConfig wanted = partition_config(config, number_of(partition->name));
    *partition->config() == wanted ? partition->files->define(std::move(done))
                                   : broker_.reconfigure(partition, wanted, std::move(done));
  };
  const std::vector<runtime::QueueRef> partitions = partitions_of(config);
  const EntryRef before = entries_.at(config.name);
  if (*before->config == config) {
    for (const runtime::QueueRef& partition : partitions) store(partition, join->step());
    return;
  }
  store(partitions.front(), [=, this, first_stored = join->step()](Outcome failure) {
    if (!failure) {
      const std::lock_guard lock(change_mutex_);
      set_entry(config, before->generation);
      for (const runtime::QueueRef& partition : std::span(partitions).subspan(1))
        store(partition, join->step());
    }
    first_stored(std::move(failure));
  });
}

void LocalCatalog::remove(const std::string& name, const JoinRef& join) {
  const EntryRef entry = entries_.at(name);
  {
    const std::unique_lock lock(entries_mutex_);
    entries_.erase(name);
  }
  ++version_;
  for (const runtime::QueueRef& partition : partitions_of(*entry->config)) {
    broker_.remove(partition, [this, mark = removing_.emplace(name, entry->config->partitions),
                               removed = join->step()](Outcome failure) {
      std::unique_lock lock(change_mutex_);
      // Files that could not be removed are still there.
      if (!failure) removing_.erase(mark);
      lock.unlock();
      removed(std::move(failure));
    });
  }
}

// A partition never changes its owner here, so the queue's generation serves as its epoch.
void LocalCatalog::set_entry(const QueueConfig& config, std::uint64_t generation) {
  auto entry = std::make_shared<QueueEntry>(
      QueueEntry{std::make_shared<QueueConfig>(config),
                 std::vector<Placement>(config.partitions, {.epoch = generation}), generation});
  const std::unique_lock lock(entries_mutex_);
  entries_[config.name] = std::move(entry);
  ++version_;
}

std::vector<runtime::QueueRef> LocalCatalog::partitions_of(const QueueConfig& config) const {
  std::vector<runtime::QueueRef> partitions;
  for (std::uint32_t number = 0; number < config.partitions; ++number) {
    if (runtime::QueueRef partition = broker_.find(partition_name(config, number)))
      partitions.push_back(std::move(partition));
  }
  return partitions;
}

}  // namespace fairlane::service
