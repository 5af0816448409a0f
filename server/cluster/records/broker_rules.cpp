#include "server/cluster/records/broker_rules.hpp"

#include <algorithm>

#include <absl/strings/str_join.h>
#include <fmt/core.h>

#include "server/cluster/records/map_change.hpp"
#include "server/cluster/records/placement_policy.hpp"

namespace fairlane::cluster {
namespace {

model::Refusal conflict(std::string message) { return {model::Reason::conflict, std::move(message)}; }

model::Outcome check_member(const Map& map, const std::string& broker) {
  if (map.members.contains(broker)) return std::nullopt;
  const auto quoted = [](std::string* out, const auto& entry) { *out += quote(entry.first); };
  return model::Refusal{model::Reason::invalid_argument,
                        fmt::format("the cluster has no broker {}; it has {}", quote(broker),
                                    absl::StrJoin(map.members, ", ", quoted))};
}

// Returns whether it changed anything.
bool reconcile_placement(const Map& map, PlacementPolicy& policy, QueueRecord& record,
                         v1::Partition& partition, std::uint64_t revision) {
  const bool gone = !map.members.contains(partition.owner()) && !partition.owner().empty();
  const bool lost = gone || (!record.durable() && !map.up.contains(partition.owner()));
  if (record.deleting) {
    if (!lost || partition.owner().empty()) return false;
    partition.Clear();
    return true;
  }
  if (lost) {
    const std::string new_owner = policy.choose(record);
    if (!new_owner.empty()) assign_owner(partition, new_owner, revision);
    return !new_owner.empty();
  }
  const std::string target = partition.target();
  if (!target.empty() && !map.members.contains(target)) {
    set_move_target(partition, "", revision);
    return true;
  }
  if (partition.handover() && !map.up.contains(target)) {
    set_move_target(partition, target, revision);
    return true;
  }
  const auto owner = map.members.find(partition.owner());
  if (owner == map.members.end() || !owner->second.draining() || arriving(partition) ||
      partition.handover() || policy.eligible(target))
    return false;
  const std::string other = policy.choose(record);
  if (!other.empty()) set_move_target(partition, other, revision);
  return !other.empty();
}

}  // namespace

model::Outcome begin_move(Change& change, const std::string& queue, std::optional<std::uint32_t> partition,
                          const std::string& broker) {
  const Map& map = change.map();
  const RecordRef current = map.find(queue);
  if (!current) return model::unknown_queue(queue);
  if (partition >= current->partitions.size()) {
    return model::Refusal{model::Reason::invalid_argument,
                          fmt::format("queue {} has no partition {}: it has {}, numbered from 0",
                                      quote(queue), *partition, current->partitions.size())};
  }
  if (auto refusal = broker.empty() ? std::nullopt : check_member(map, broker)) return refusal;

  QueueRecord record = *current;
  PlacementPolicy policy(map);
  bool changed = false;
  for (std::uint32_t i = partition.value_or(0); i < (partition ? *partition + 1 : record.partitions.size());
       ++i) {
    v1::Partition& moving = record.partitions[i];
    if (broker.empty() && !moving.target().empty()) continue;
    std::string target = broker.empty() ? policy.choose(record, moving.owner()) : broker;
    if (target.empty()) return conflict("no other broker is up and not draining");
    if (target == moving.owner()) target.clear();
    if (target == moving.target()) continue;
    if (arriving(moving))
      return conflict(fmt::format("queue {} has yet to finish its last move", quote(record.name_of(i))));
    if (!target.empty() && !map.up.contains(moving.owner()))
      return owner_down(map, record.config, i, moving.owner(), "");
    if (!target.empty() && !policy.eligible(target))
      return conflict(
          fmt::format("{} is {}", map.describe(target), map.up.contains(target) ? "draining" : "down"));
    set_move_target(moving, target, change.revision());
    changed = true;
  }
  if (changed) change.put(record);
  return std::nullopt;
}

model::Outcome set_draining(Change& change, const std::string& broker, bool draining) {
  if (auto refusal = check_member(change.map(), broker)) return refusal;
  v1::Member member = change.map().members.at(broker);
  if (member.draining() == draining) return std::nullopt;
  if (draining && PlacementPolicy(change.map()).choose({}, broker).empty())
    return conflict(fmt::format("no broker but {} is up and not draining, so its queues could go nowhere",
                                quote(broker)));
  member.set_draining(draining);
  change.put(broker, member);
  return std::nullopt;
}

// reconcile_placements() then reassigns the broker's partitions.
model::Outcome forget_broker(Change& change, const std::string& broker, bool abandon_messages) {
  const Map& map = change.map();
  if (auto refusal = check_member(map, broker)) return refusal;
  if (map.up.contains(broker)) return conflict(map.describe(broker) + " is up: drain it and stop it first");
  if (const std::string held = first_durable_of(map, broker); !held.empty() && !abandon_messages) {
    return conflict(
        fmt::format("{} owns durable queue {}: start it again and drain it, or abandon its messages",
                    map.describe(broker), quote(held)));
  }
  change.erase_member(broker);
  return std::nullopt;
}

void reconcile_placements(Change& change) {
  const auto is_stable = [&](const v1::Partition& partition) {
    const auto owner = change.map().members.find(partition.owner());
    return partition.move() == 0 && change.map().up.contains(partition.owner()) &&
           owner != change.map().members.end() && !owner->second.draining();
  };
  std::vector<RecordRef> records;
  for (const auto& [name, record] : change.map().queues) {
    if (!std::ranges::all_of(record->partitions, is_stable)) records.push_back(record);
  }
  // The smallest go first, so that a record that is too large for etcd holds up no other.
  std::ranges::stable_sort(records, {}, &QueueRecord::definition_bytes);
  std::optional<PlacementPolicy> policy;
  for (const RecordRef& current : records) {
    if (change.full()) return;
    if (!policy) policy.emplace(change.map());
    QueueRecord record = *current;
    bool changed = false;
    for (v1::Partition& partition : record.partitions)
      changed = reconcile_placement(change.map(), *policy, record, partition, change.revision()) || changed;
    if (record.deleting &&
        std::ranges::all_of(record.partitions, &std::string::empty, &v1::Partition::owner)) {
      change.erase_queue(record.config.name);
    } else if (changed) {
      change.put(record);
    }
  }
}

}  // namespace fairlane::cluster
