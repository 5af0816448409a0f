#include "server/cluster/records/placement_policy.hpp"

#include <algorithm>
#include <tuple>

namespace fairlane::cluster {
namespace {

const std::string& destination_of(const v1::Partition& partition) {
  return partition.target().empty() ? partition.owner() : partition.target();
}

}  // namespace

PlacementPolicy::PlacementPolicy(const Map& map) {
  for (const auto& [name, member] : map.members) {
    if (map.up.contains(name) && !member.draining()) loads_[name] = 0;
  }
  map.for_each_partition([&](const RecordRef&, std::uint32_t, const v1::Partition& partition) {
    if (const auto found = loads_.find(destination_of(partition)); found != loads_.end()) ++found->second;
  });
}

std::string PlacementPolicy::choose(const QueueRecord& record, std::string_view other_than) {
  const auto rank = [&](const auto& entry) {
    return std::tuple(entry.first == other_than,
                      std::ranges::count(record.partitions, entry.first, destination_of), entry.second);
  };
  const auto best = std::ranges::min_element(loads_, {}, rank);
  if (best == loads_.end() || best->first == other_than) return "";
  ++best->second;
  return best->first;
}

std::size_t partitions_of(const Map& map, std::string_view broker) {
  std::size_t count = 0;
  map.for_each_partition([&](const RecordRef&, std::uint32_t, const v1::Partition& partition) {
    if (partition.owner() == broker || partition.target() == broker || partition.previous() == broker)
      ++count;
  });
  return count;
}

std::string first_durable_of(
    const Map& map, std::string_view broker,
    const std::function<bool(const QueueRecord&, const std::string& name)>& missing) {
  std::string first;
  map.for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if (!first.empty() || partition.owner() != broker || !record->durable() || record->deleting) return;
    if (!missing || missing(*record, record->name_of(number))) first = record->name_of(number);
  });
  return first;
}

void assign_owner(v1::Partition& partition, const std::string& owner, std::uint64_t revision) {
  v1::Partition fresh;
  fresh.set_owner(owner);
  fresh.set_epoch(revision);
  partition = std::move(fresh);
}

void set_move_target(v1::Partition& partition, const std::string& target, std::uint64_t revision) {
  partition.set_move(target.empty() ? 0 : revision);
  partition.set_target(target);
  partition.clear_handover();
  partition.clear_trouble();
}

}  // namespace fairlane::cluster
