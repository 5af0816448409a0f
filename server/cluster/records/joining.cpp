#include "server/cluster/records/joining.hpp"

#include <fmt/core.h>

#include "server/cluster/base/random.hpp"
#include "server/cluster/records/placement_policy.hpp"
#include "server/model/names.hpp"
#include "server/service/catalog/declared_queues.hpp"

namespace fairlane::cluster {
namespace {

model::Refusal join_refusal(std::string why) { return {model::Reason::conflict, std::move(why)}; }

model::Outcome check_stored_partitions(const Map& map, const JoinRequest& request) {
  for (const auto& [name, config] : request.stored_partitions) {
    if (!config)
      return join_refusal(
          fmt::format("queue {} is damaged: run `fairlaned repair` before joining", quote(name)));
    const auto found = map.queues.find(model::queue_of(name));
    if (config->storage == model::Storage::memory || found == map.queues.end()) continue;
    const v1::Partition* partition = belongs_to(*config, *found->second) ? map.find_partition(name) : nullptr;
    if (partition != nullptr && (partition->owner().empty() || partition->owner() == request.identity.name()))
      continue;
    return join_refusal(
        fmt::format("the cluster already has a queue {0}, and so has the data directory: rename its folder "
                    "queues/{1}, or delete "
                    "the cluster's queue",
                    quote(found->first), name));
  }
  return std::nullopt;
}

model::Outcome check_volume(const Map& map, const JoinRequest& request) {
  const std::string& name = request.identity.name();
  const auto known = map.members.find(name);
  if (known != map.members.end() && known->second.volume() == request.member.volume()) return std::nullopt;
  const std::string held =
      first_durable_of(map, name, [&](const QueueRecord& record, const std::string& partition) {
        const auto stored = request.stored_partitions.find(partition);
        return stored == request.stored_partitions.end() || !stored->second ||
               !belongs_to(*stored->second, record);
      });
  if (held.empty() || known == map.members.end()) return std::nullopt;
  return join_refusal(
      fmt::format("broker {0} has durable queue {1} in another data directory than this one: attach that, or "
                  "give its messages up "
                  "with `fairlane cluster forget {2} --abandon-messages`",
                  quote(name), quote(held), name));
}

}  // namespace

bool belongs_to(const model::QueueConfig& stored, const QueueRecord& record) {
  const model::QueueConfig& config = record.config;
  return stored.generation == config.generation && stored.partitions == config.partitions &&
         stored.storage == config.storage && stored.ordering == config.ordering;
}

model::Outcome admit(Change& change, const JoinRequest& request) {
  const Map& map = change.map();
  const v1::Identity& identity = request.identity;
  if (auto refusal = check_volume(map, request)) return refusal;
  if (auto refusal = identity.cluster().empty() ? check_stored_partitions(map, request) : std::nullopt)
    return refusal;

  v1::Member member = request.member;
  if (const auto known = map.members.find(identity.name()); known != map.members.end())
    member.set_draining(known->second.draining());
  if (map.head.cluster().empty()) change.create_cluster(fmt::format("{:016x}", random_number()));
  change.put(identity.name(), member);
  change.put(identity.name(), request.presence, request.etcd_lease);
  return std::nullopt;
}

void register_stored_queues(Change& change, const v1::Identity& identity,
                            const StoredPartitions& stored_partitions) {
  for (const auto& [name, config] : stored_partitions) {
    if (change.full()) return;
    // A member's memory queue that the cluster lacks was deleted while it was down.
    if (!config || identity.seals().contains(name) ||
        (config->storage == model::Storage::memory && !identity.newcomer()))
      continue;
    const auto found = change.map().queues.find(model::queue_of(name));
    QueueRecord record = found != change.map().queues.end()
                             ? *found->second
                             : QueueRecord{*config, std::vector<v1::Partition>(config->partitions)};
    record.config.name = model::queue_of(name);
    const std::uint32_t number = model::number_of(name);
    if (record.deleting || !belongs_to(*config, record) || number >= record.partitions.size() ||
        record.name_of(number) != name || model::check_name("queue", record.config.name) ||
        !record.partitions[number].owner().empty())
      continue;
    assign_owner(record.partitions[number], identity.name(), change.revision());
    change.put(record);
  }
}

model::Outcome declare(Change& change, const CatalogLimits& limits) {
  MapChange queues(change, limits);
  const auto planned = service::plan_declared_queues(queues);
  if (!planned.ok()) return planned.refusal();
  for (const config::DeclaredQueue* declared : *planned) {
    if (change.full()) break;
    if (auto refusal = service::declare(queues, *declared)) return refusal;
  }
  return std::nullopt;
}

}  // namespace fairlane::cluster
