#include "server/cluster/member/partition_reconciler.hpp"

#include <set>

#include <fmt/core.h>

#include "server/cluster/records/broker_rules.hpp"
#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

constexpr auto ack_poll = 5ms;
constexpr auto folder_poll = 20ms;
constexpr auto reconcile_retry = 500ms;

bool is_sound(const runtime::QueueRef& queue) { return queue->files->fault() == nullptr; }

// A memory queue that has been elsewhere since must not come back with its old messages.
bool is_stranger(const runtime::QueueRef& queue, const QueueRecord& record, const v1::Partition& partition) {
  if (!is_sound(queue) && !queue->files->missing()) return false;
  return !belongs_to(*queue->config(), record) ||
         (!record.durable() && queue->epoch != 0 && queue->epoch != partition.epoch());
}

}  // namespace

PartitionReconciler::PartitionReconciler(MemberContext& parts, OutgoingTransfers& offers,
                                         PartitionFetcher& mover, CatalogLimits limits)
    : parts_(parts), offers_(offers), mover_(mover), limits_(std::move(limits)), local_(parts.broker) {
  for (const runtime::QueueRef& queue : parts_.broker.list()) kept_[queue->name].queue = queue;
  const v1::Identity identity = parts_.home.identity();
  for (const auto& [name, seal] : identity.seals()) kept_[name].leaving = Leaving{seal};

  const MapRef saved = parts_.registry.map();
  saved->for_each_partition([&](const RecordRef& record, std::uint32_t number,
                                const v1::Partition& partition) {
    const auto found = kept_.find(record->name_of(number));
    if (partition.owner() != parts_.name || record->deleting || found == kept_.end() || found->second.leaving)
      return;
    if (!is_stranger(found->second.queue, *record, partition)) found->second.queue->epoch = partition.epoch();
  });
}

StoredPartitions PartitionReconciler::stored_partitions() const {
  StoredPartitions stored_partitions;
  for (const auto& [name, kept] : kept_) {
    if (kept.queue && !kept.queue->files->missing())
      stored_partitions[name] = is_sound(kept.queue) ? std::optional(*kept.queue->config()) : std::nullopt;
  }
  return stored_partitions;
}

void PartitionReconciler::start(std::function<bool()> admitted) {
  agent_.start("fl-reconciler", [this, admitted = std::move(admitted)] {
    return admitted() ? step() : BackgroundThread::until_woken;
  });
}

model::Duration PartitionReconciler::step() {
  if (!settled_in_ && !(settled_in_ = settle_in())) return reconcile_retry;
  const MapRef map = parts_.registry.map();
  Pass pass;
  act_on(*map, pass);
  offers_.replace(std::move(pass.offers));
  parts_.broker.ownership().set_applied(map->turn.number());
  mover_.consider(map);
  ready_ = true;
  report(*map, pass);
  return pass.pause;
}

bool PartitionReconciler::settle_in() try {
  const v1::Identity identity = parts_.home.identity();
  StoredPartitions brought = stored_partitions();
  // A queue that has lost its folder keeps no broker out, but the cluster must not make it anew either.
  for (const auto& [name, kept] : kept_) {
    if (kept.queue && kept.queue->files->missing() &&
        kept.queue->config()->storage == model::Storage::durable)
      brought[name] = *kept.queue->config();
  }
  for (bool more = true; more;) {
    const model::Outcome refusal = parts_.registry.change([&](Change& change) {
      adopt(change, identity, brought);
      model::Outcome verdict = change.writes().empty() && !limits_.settings.queues.empty()
                                   ? declare(change, limits_)
                                   : std::nullopt;
      more = !change.writes().empty();
      return verdict;
    });
    if (!refusal) continue;
    if (refusal->reason == model::Reason::etcd_unavailable) return false;
    if (refusal->reason != model::Reason::moved && refusal->reason != model::Reason::owner_unavailable) {
      parts_.fail(absl::InvalidArgumentError(refusal->message));
      return false;
    }
    // What it waits for may be this very broker.
    log::warn("queue_not_declared", refusal->message);
    break;
  }
  if (identity.newcomer()) parts_.home.change_identity([](v1::Identity& own) { own.clear_newcomer(); });
  return true;
} catch (const storage::Error& error) {
  log::warn("disk_error", error.what());
  return false;
}

void PartitionReconciler::act_on(const Map& map, Pass& pass) {
  const auto guarded = [&](const std::string& name, const std::function<void()>& action) {
    try {
      action();
    } catch (const storage::Error& error) {
      log::warn("disk_error", error.what(), {{"queue", name}});
      pass.again_in(reconcile_retry);
    }
  };
  std::vector<std::string> foreign;
  for (const auto& entry : kept_) {
    const v1::Partition* partition = map.find_partition(entry.first);
    if (partition == nullptr || partition->owner() != parts_.name) foreign.push_back(entry.first);
  }
  for (const std::string& name : foreign) guarded(name, [&] { give_up(map, name); });
  map.for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if (partition.owner() == parts_.name) guarded(record->config.name, [&] { keep(record, number, pass); });
  });
}

void PartitionReconciler::keep(const RecordRef& record, std::uint32_t number, Pass& pass) {
  const std::string name = record->name_of(number);
  const v1::Partition& partition = record->partitions[number];
  if (const Kept& old = kept_[name]; old.leaving && old.leaving->seal.epoch() != partition.epoch()) {
    remove(name, model::moved(name));
  } else if (old.queue && is_stranger(old.queue, *record, partition)) {
    dismiss(name);
  }
  if (record->deleting) {
    // As on a single broker, a damaged queue is never deleted.
    const runtime::QueueRef queue = kept_[name].queue;
    queue && !is_sound(queue) ? dismiss(name) : remove(name, model::deleted(record->config.name));
    pass.removed.emplace_back(name, partition.epoch());
    return;
  }

  Kept& kept = kept_[name];
  const bool called_off =
      kept.leaving && !(partition.handover() && partition.move() == kept.leaving->seal.move());
  if (!kept.queue && (!kept.leaving || called_off)) obtain(*record, number, kept);
  if (!kept.leaving) serve(record, number, kept, pass);
  if (partition.handover() && !kept.leaving && is_sound(kept.queue) && kept.queue->epoch != 0) {
    kept.leaving = Leaving{.grace_end = Clock::now() + parts_.broker.settings().shutdown_grace};
    kept.leaving->seal.set_epoch(partition.epoch());
    kept.leaving->seal.set_move(partition.move());
  }
  // Once its consumers are stopped, only closing it gets them going again.
  if (kept.leaving && !kept.leaving->sealed) seal(name, kept, pass);

  if (partition.target().empty()) return;
  OutgoingTransfers::Offer& offer = pass.offers[name] = {partition.move(), record->durable()};
  if (kept.queue && !is_sound(kept.queue)) offer.fault = *kept.queue->files->fault();
  if (!kept.leaving || kept.leaving->seal.move() != partition.move()) return;
  offer.sealed = kept.leaving->sealed;
  offer.image = kept.leaving->image;
}

void PartitionReconciler::obtain(const QueueRecord& record, std::uint32_t number, Kept& kept) {
  const std::string name = record.name_of(number);
  const v1::Partition& partition = record.partitions[number];
  if (!record.durable()) {
    local_.discard(name);
    const auto own = kept.leaving ? kept.leaving->image : nullptr;
    kept = {own ? local_.create(record.config_of(number), *own)
                : local_.create(record.config_of(number), mover_.take_image(name, partition.move()))};
    return;
  }
  unseal(name);
  storage::FileSystem& files = parts_.home.files();
  const std::string folder = parts_.home.folder_of(name);
  if (arriving(partition) && !files.is_directory(folder)) {
    files.rename(parts_.home.arrived(name, partition.move()), folder);
  }
  if (arriving(partition)) files.sync_directory(parts_.home.queues_path());
  const bool has_folder = files.is_directory(folder);
  // It had one if it has been served here, even if the data directory is a backup from before that.
  const bool lost = !has_folder && (partition.stored() || kept.leaving);
  if (lost) local_.expect(record.config_of(number));
  kept = {has_folder || lost ? local_.open(name) : local_.create(record.config_of(number))};
}

void PartitionReconciler::serve(const RecordRef& record, std::uint32_t number, Kept& kept, Pass& pass) {
  const v1::Partition& partition = record->partitions[number];
  if (is_stranger(kept.queue, *record, partition)) return pass.again_in(0ms);
  if (kept.record != record && is_sound(kept.queue)) {
    const model::QueueConfig config = record->config_of(number);
    const model::Outcome refusal =
        *kept.queue->config() == config ? std::nullopt : local_.reconfigure(kept.queue, config);
    if (refusal) pass.again_in(reconcile_retry);
    if (!refusal) kept.record = record;
  }
  kept.queue->epoch = partition.epoch();
  if (arriving(partition) && is_sound(kept.queue))
    pass.arrived.emplace_back(kept.queue->name, partition.epoch());
  if (!record->durable() || partition.stored() || !is_sound(kept.queue)) return;
  // A new queue has no bytes until its folder is synced.
  if (kept.queue->files->disk_bytes() == 0) return pass.again_in(folder_poll);
  pass.stored.emplace_back(kept.queue->name, partition.epoch());
}

void PartitionReconciler::seal(const std::string& name, Kept& kept, Pass& pass) {
  Leaving& leaving = *kept.leaving;
  pass.again_in(ack_poll);
  if (kept.queue) {
    if (Clock::now() < leaving.grace_end && local_.stop_consumers(kept.queue) != 0) return;
    const auto image = kept.queue->config()->storage == model::Storage::memory && is_sound(kept.queue)
                           ? std::make_shared<std::string>()
                           : nullptr;
    local_.close(std::exchange(kept.queue, nullptr), model::moved(model::queue_of(name)), image.get());
    leaving.image = image;
  }
  if (!leaving.image)
    parts_.home.change_identity(
        [&](v1::Identity& identity) { (*identity.mutable_seals())[name] = leaving.seal; });
  leaving.sealed = true;
}

void PartitionReconciler::unseal(const std::string& name) {
  if (parts_.home.identity().seals().contains(name))
    parts_.home.change_identity([&](v1::Identity& identity) { identity.mutable_seals()->erase(name); });
}

void PartitionReconciler::give_up(const Map& map, const std::string& name) {
  const Kept& kept = kept_.at(name);
  const v1::Partition* partition = map.find_partition(name);
  const bool still_needed = partition != nullptr && partition->previous() == parts_.name;
  if (kept.leaving && still_needed) return;
  // A sealed one has arrived elsewhere, or the operator has abandoned it.
  const bool handed_over =
      kept.leaving && (kept.leaving->image || parts_.home.identity().seals().contains(name));
  handed_over ? remove(name, model::moved(model::queue_of(name))) : dismiss(name);
}

void PartitionReconciler::remove(const std::string& name, const model::Refusal& why) {
  if (const runtime::QueueRef queue = std::exchange(kept_[name].queue, nullptr)) local_.close(queue, why);
  local_.discard(name);
  unseal(name);
  kept_.erase(name);
}

// For one that the map knows nothing of.
void PartitionReconciler::dismiss(const std::string& name) {
  Kept& kept = kept_[name];
  const model::Refusal why = model::moved(model::queue_of(name));
  if (kept.queue) kept.queue->epoch = 0;
  if (kept.queue && is_sound(kept.queue) && kept.queue->config()->storage == model::Storage::memory)
    return remove(name, why);
  if (kept.queue) local_.close(std::exchange(kept.queue, nullptr), why);
  local_.forget(name);
  if (parts_.home.files().is_directory(parts_.home.folder_of(name))) {
    log::warn("queue_set_aside",
              "the cluster does not have this queue on this broker, so its files are now in " +
                  parts_.home.set_aside(name),
              {{"queue", name}});
  }
  unseal(name);
  kept_.erase(name);
}

void PartitionReconciler::report(const Map& map, Pass& pass) {
  const bool tends = !map.up.empty() && map.up.begin()->first == parts_.name;
  if (pass.removed.empty() && pass.arrived.empty() && pass.stored.empty() && !tends) return;
  const model::Outcome refusal = parts_.registry.change([&](Change& change) {
    const auto edit_each = [&](const Names& names, const std::function<void(v1::Partition&)>& edit) {
      for (const auto& [name, epoch] : names) {
        const v1::Partition* partition = change.map().find_partition(name);
        if (!change.full() && partition != nullptr && partition->epoch() == epoch &&
            partition->target().empty())
          change.edit_partition(name, edit);
      }
    };
    edit_each(pass.removed, [](v1::Partition& partition) { partition.Clear(); });
    edit_each(pass.arrived, [](v1::Partition& partition) {
      partition.clear_previous();
      partition.clear_move();
    });
    edit_each(pass.stored, [](v1::Partition& partition) { partition.set_stored(true); });
    tend(change);
    return model::Outcome();
  });
  if (!refusal) return;
  pass.again_in(reconcile_retry);
  // A report that etcd cannot store must not hold up a failover.
  if (refusal->reason == model::Reason::request_too_large) {
    parts_.registry.change([](Change& change) {
      tend(change);
      return model::Outcome();
    });
  }
}

}  // namespace fairlane::cluster
