#include "server/cluster/records/map_change.hpp"

#include <fmt/core.h>

#include "server/cluster/base/random.hpp"
#include "server/cluster/records/placement_policy.hpp"
#include "server/service/catalog/queue_configs.hpp"

namespace fairlane::cluster {

const model::QueueConfig* MapChange::find(std::string_view queue) const {
  const RecordRef record = change_.map().find(queue);
  return record ? &record->config : nullptr;
}

void MapChange::for_each(const std::function<void(const model::QueueConfig&)>& visit) const {
  for (const auto& [name, record] : change_.map().queues) {
    if (!record->deleting) visit(record->config);
  }
}

runtime::QueueCounts MapChange::count(const std::string& creator) const {
  runtime::QueueCounts counts;
  for (const auto& [name, record] : change_.map().queues) {
    counts.all += record->partitions.size();
    if (record->config.creator == creator) counts.of_creator += record->partitions.size();
  }
  return counts;
}

model::Outcome MapChange::add(model::QueueConfig config) {
  if (change_.map().queues.contains(config.name)) return service::still_being_deleted(config.name);
  config.generation = random_number();
  QueueRecord record{std::move(config)};
  PlacementPolicy policy(change_.map());
  while (record.partitions.size() < record.config.partitions) {
    const std::string owner = policy.choose(record);
    if (owner.empty()) {
      return model::Refusal{
          model::Reason::owner_unavailable,
          fmt::format("cannot create queue {}: every broker is down or draining", quote(record.config.name))};
    }
    assign_owner(record.partitions.emplace_back(), owner, change_.revision());
  }
  change_.put(record);
  return std::nullopt;
}

model::Outcome MapChange::update(const model::QueueConfig& config) {
  const RecordRef current = change_.map().find(config.name);
  if (config != current->config) change_.put({config, current->partitions});
  return std::nullopt;
}

model::Outcome MapChange::remove(const std::string& queue) {
  const RecordRef current = change_.map().find(queue);
  QueueRecord record{current->config, current->partitions, true};
  for (v1::Partition& partition : record.partitions) set_move_target(partition, "", 0);
  change_.put(record);
  return std::nullopt;
}

model::Refusal owner_down(const Map& map, const model::QueueConfig& queue, std::uint32_t partition,
                          const std::string& owner, std::string_view cause) {
  const std::string what = (queue.partitions == 1 ? "" : fmt::format("partition {} of ", partition)) +
                           "queue " + quote(queue.name);
  if (owner.empty())
    return {model::Reason::owner_unavailable, what + " is on a broker that has yet to join the cluster"};
  const std::string state =
      map.up.contains(owner) || !cause.empty()
          ? fmt::format("which {}: {}", map.up.contains(owner) ? "cannot serve it now" : "is down", cause)
          : "which is down";
  return {model::Reason::owner_unavailable, fmt::format("{} is on {}, {}", what, map.describe(owner), state)};
}

}  // namespace fairlane::cluster
