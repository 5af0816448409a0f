#include "server/cluster/member/partition_reconciler.hpp"

#include "server/cluster/records/broker_rules.hpp"
#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

constexpr auto ack_poll = 5ms;
constexpr auto folder_poll = 20ms;
constexpr auto reconcile_retry = 500ms;

bool is_healthy(const runtime::QueueRef& queue) { return queue->files->fault() == nullptr; }

// Whether the local queue is not the partition that the record describes. That includes a memory queue that
// has been on another broker since, which must not come back with its old messages.
bool is_stale_copy(const runtime::QueueRef& queue, const QueueRecord& record,
                   const v1::Partition& partition) {
  if (!is_healthy(queue) && !queue->files->missing()) return false;
  return !belongs_to(*queue->config(), record) ||
         (!record.durable() && queue->epoch != 0 && queue->epoch != partition.epoch());
}

}  // namespace

PartitionReconciler::PartitionReconciler(MemberContext& context, OutgoingTransfers& transfers,
                                         PartitionFetcher& fetcher, CatalogLimits limits)
    : context_(context),
      transfers_(transfers),
      fetcher_(fetcher),
      limits_(std::move(limits)),
      local_(context.broker) {
  for (const runtime::QueueRef& queue : context_.broker.list()) states_[queue->name].queue = queue;
  const v1::Identity identity = context_.directory.identity();
  for (const auto& [name, freeze_record] : identity.seals()) states_[name].handover = Handover{freeze_record};

  const MapRef saved = context_.registry.map();
  saved->for_each_partition(
      [&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
        const auto found = states_.find(record->name_of(number));
        if (partition.owner() != context_.name || record->deleting || found == states_.end() ||
            found->second.handover)
          return;
        if (!is_stale_copy(found->second.queue, *record, partition))
          found->second.queue->epoch = partition.epoch();
      });
}

StoredPartitions PartitionReconciler::stored_partitions() const {
  StoredPartitions stored_partitions;
  for (const auto& [name, state] : states_) {
    if (state.queue && !state.queue->files->missing())
      stored_partitions[name] =
          is_healthy(state.queue) ? std::optional(*state.queue->config()) : std::nullopt;
  }
  return stored_partitions;
}

void PartitionReconciler::start(std::function<bool()> admitted) {
  thread_.start("fl-reconciler", [this, admitted = std::move(admitted)] {
    return admitted() ? step() : BackgroundThread::until_woken;
  });
}

model::Duration PartitionReconciler::step() {
  if (!queues_registered_ && !(queues_registered_ = register_queues())) return reconcile_retry;
  const MapRef map = context_.registry.map();
  Pass pass;
  reconcile(*map, pass);
  transfers_.replace(std::move(pass.transfers));
  context_.broker.ownership().set_applied(map->revision());
  fetcher_.set_reconciled_map(map);
  ready_ = true;
  report(*map, pass);
  return pass.pause;
}

bool PartitionReconciler::register_queues() try {
  const v1::Identity identity = context_.directory.identity();
  StoredPartitions stored = stored_partitions();
  // A queue that has lost its folder does not stop the broker from joining. It is registered all the same, so
  // that the cluster does not create an empty one in its place.
  for (const auto& [name, state] : states_) {
    if (state.queue && state.queue->files->missing() &&
        state.queue->config()->storage == model::Storage::durable)
      stored[name] = *state.queue->config();
  }
  for (bool more = true; more;) {
    const model::Outcome refusal = context_.registry.change([&](Change& change) {
      register_stored_queues(change, identity, stored);
      model::Outcome outcome = change.writes().empty() && !limits_.settings.queues.empty()
                                   ? declare(change, limits_)
                                   : std::nullopt;
      more = !change.writes().empty();
      return outcome;
    });
    if (!refusal) continue;
    if (refusal->reason == model::Reason::etcd_unavailable) return false;
    if (refusal->reason != model::Reason::moved && refusal->reason != model::Reason::owner_unavailable) {
      context_.fail(absl::InvalidArgumentError(refusal->message));
      return false;
    }
    // The declaration may be waiting for this very broker to serve, so go on without it.
    log::warn("queue_not_declared", refusal->message);
    break;
  }
  if (identity.newcomer())
    context_.directory.change_identity([](v1::Identity& own) { own.clear_newcomer(); });
  return true;
} catch (const storage::Error& error) {
  log::warn("disk_error", error.what());
  return false;
}

void PartitionReconciler::reconcile(const Map& map, Pass& pass) {
  const auto guarded = [&](const std::string& name, const std::function<void()>& action) {
    try {
      action();
    } catch (const storage::Error& error) {
      log::warn("disk_error", error.what(), {{"queue", name}});
      pass.again_in(reconcile_retry);
    }
  };
  std::vector<std::string> unowned;
  for (const auto& entry : states_) {
    const v1::Partition* partition = map.find_partition(entry.first);
    if (partition == nullptr || partition->owner() != context_.name) unowned.push_back(entry.first);
  }
  for (const std::string& name : unowned) guarded(name, [&] { release_unowned(map, name); });
  map.for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if (partition.owner() == context_.name)
      guarded(record->config.name, [&] { reconcile_owned(record, number, pass); });
  });
}

void PartitionReconciler::reconcile_owned(const RecordRef& record, std::uint32_t number, Pass& pass) {
  const std::string name = record->name_of(number);
  const v1::Partition& partition = record->partitions[number];
  if (const PartitionState& old = states_[name];
      old.handover && old.handover->freeze_record.epoch() != partition.epoch()) {
    remove(name, model::moved(name));
  } else if (old.queue && is_stale_copy(old.queue, *record, partition)) {
    set_aside(name);
  }
  if (record->deleting) {
    // As on a single broker, a damaged queue is never deleted.
    const runtime::QueueRef queue = states_[name].queue;
    queue && !is_healthy(queue) ? set_aside(name) : remove(name, model::deleted(record->config.name));
    pass.removed.emplace_back(name, partition.epoch());
    return;
  }

  PartitionState& state = states_[name];
  const bool cancelled =
      state.handover && !(partition.handover() && partition.move() == state.handover->freeze_record.move());
  if (!state.queue && (!state.handover || cancelled)) open_or_create(*record, number, state);
  if (!state.handover) serve(record, number, state, pass);
  if (partition.handover() && !state.handover && is_healthy(state.queue) && state.queue->epoch != 0) {
    state.handover = Handover{.grace_end = Clock::now() + context_.broker.settings().shutdown_grace};
    state.handover->freeze_record.set_epoch(partition.epoch());
    state.handover->freeze_record.set_move(partition.move());
  }
  // Freeze even if the move is cancelled, as stopped consumers resume only after the queue is closed.
  if (state.handover && !state.handover->frozen) freeze(name, state, pass);

  if (partition.target().empty()) return;
  OutgoingTransfers::Transfer& transfer = pass.transfers[name] = {partition.move(), record->durable()};
  if (state.queue && !is_healthy(state.queue)) transfer.fault = *state.queue->files->fault();
  if (!state.handover || state.handover->freeze_record.move() != partition.move()) return;
  transfer.frozen = state.handover->frozen;
  transfer.snapshot = state.handover->snapshot;
}

void PartitionReconciler::open_or_create(const QueueRecord& record, std::uint32_t number,
                                         PartitionState& state) {
  const std::string name = record.name_of(number);
  const v1::Partition& partition = record.partitions[number];
  if (!record.durable()) {
    local_.discard(name);
    const auto own = state.handover ? state.handover->snapshot : nullptr;
    state = {
        own ? local_.create(record.config_of(number), *own)
            : local_.create(record.config_of(number), fetcher_.extract_snapshot(name, partition.move()))};
    return;
  }
  erase_freeze_record(name);
  storage::FileSystem& files = context_.directory.files();
  const std::string folder = context_.directory.folder_of(name);
  if (arriving(partition) && !files.is_directory(folder)) {
    files.rename(context_.directory.arrived(name, partition.move()), folder);
  }
  if (arriving(partition)) files.sync_directory(context_.directory.queues_path());
  const bool has_folder = files.is_directory(folder);
  // A partition that has been served here had a folder, even if the data directory is an older backup.
  const bool lost = !has_folder && (partition.stored() || state.handover);
  if (lost) local_.add_to_catalog(record.config_of(number));
  state = {has_folder || lost ? local_.open(name) : local_.create(record.config_of(number))};
}

void PartitionReconciler::serve(const RecordRef& record, std::uint32_t number, PartitionState& state,
                                Pass& pass) {
  const v1::Partition& partition = record->partitions[number];
  if (is_stale_copy(state.queue, *record, partition)) return pass.again_in(0ms);
  if (state.record != record && is_healthy(state.queue)) {
    const model::QueueConfig config = record->config_of(number);
    const model::Outcome refusal =
        *state.queue->config() == config ? std::nullopt : local_.reconfigure(state.queue, config);
    if (refusal) pass.again_in(reconcile_retry);
    if (!refusal) state.record = record;
  }
  state.queue->epoch = partition.epoch();
  if (arriving(partition) && is_healthy(state.queue))
    pass.arrived.emplace_back(state.queue->name, partition.epoch());
  if (!record->durable() || partition.stored() || !is_healthy(state.queue)) return;
  // A new queue has no bytes until its folder is synced.
  if (state.queue->files->disk_bytes() == 0) return pass.again_in(folder_poll);
  pass.stored.emplace_back(state.queue->name, partition.epoch());
}

void PartitionReconciler::freeze(const std::string& name, PartitionState& state, Pass& pass) {
  Handover& handover = *state.handover;
  pass.again_in(ack_poll);
  if (state.queue) {
    if (Clock::now() < handover.grace_end && local_.stop_consumers(state.queue) != 0) return;
    const auto snapshot = state.queue->config()->storage == model::Storage::memory && is_healthy(state.queue)
                              ? std::make_shared<std::string>()
                              : nullptr;
    local_.close(std::exchange(state.queue, nullptr), model::moved(model::queue_of(name)), snapshot.get());
    handover.snapshot = snapshot;
  }
  if (!handover.snapshot)
    context_.directory.change_identity(
        [&](v1::Identity& identity) { (*identity.mutable_seals())[name] = handover.freeze_record; });
  handover.frozen = true;
}

void PartitionReconciler::erase_freeze_record(const std::string& name) {
  if (context_.directory.identity().seals().contains(name))
    context_.directory.change_identity(
        [&](v1::Identity& identity) { identity.mutable_seals()->erase(name); });
}

void PartitionReconciler::release_unowned(const Map& map, const std::string& name) {
  const PartitionState& state = states_.at(name);
  const v1::Partition* partition = map.find_partition(name);
  const bool still_needed = partition != nullptr && partition->previous() == context_.name;
  if (state.handover && still_needed) return;
  // A frozen partition has arrived elsewhere, or the operator has abandoned it.
  const bool handed_over =
      state.handover && (state.handover->snapshot || context_.directory.identity().seals().contains(name));
  handed_over ? remove(name, model::moved(model::queue_of(name))) : set_aside(name);
}

void PartitionReconciler::remove(const std::string& name, const model::Refusal& why) {
  if (const runtime::QueueRef queue = std::exchange(states_[name].queue, nullptr)) local_.close(queue, why);
  local_.discard(name);
  erase_freeze_record(name);
  states_.erase(name);
}

// Stops serving a partition that the map does not account for. Its files are moved aside, but a healthy
// memory queue is removed.
void PartitionReconciler::set_aside(const std::string& name) {
  PartitionState& state = states_[name];
  const model::Refusal why = model::moved(model::queue_of(name));
  if (state.queue) state.queue->epoch = 0;
  if (state.queue && is_healthy(state.queue) && state.queue->config()->storage == model::Storage::memory)
    return remove(name, why);
  if (state.queue) local_.close(std::exchange(state.queue, nullptr), why);
  local_.remove_from_catalog(name);
  if (context_.directory.files().is_directory(context_.directory.folder_of(name))) {
    log::warn("queue_set_aside",
              "the cluster does not have this queue on this broker, so its files are now in " +
                  context_.directory.set_aside(name),
              {{"queue", name}});
  }
  erase_freeze_record(name);
  states_.erase(name);
}

void PartitionReconciler::report(const Map& map, Pass& pass) {
  const bool is_coordinator = !map.up.empty() && map.up.begin()->first == context_.name;
  if (pass.removed.empty() && pass.arrived.empty() && pass.stored.empty() && !is_coordinator) return;
  const model::Outcome refusal = context_.registry.change([&](Change& change) {
    const auto edit_each = [&](const PartitionEpochs& names,
                               const std::function<void(v1::Partition&)>& edit) {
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
    reconcile_placements(change);
    return model::Outcome();
  });
  if (!refusal) return;
  pass.again_in(reconcile_retry);
  // A report that etcd cannot store must not hold up a failover.
  if (refusal->reason == model::Reason::request_too_large) {
    context_.registry.change([](Change& change) {
      reconcile_placements(change);
      return model::Outcome();
    });
  }
}

}  // namespace fairlane::cluster
