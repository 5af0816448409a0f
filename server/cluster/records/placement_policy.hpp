#pragma once

#include <string>

#include "server/cluster/records/map.hpp"

namespace fairlane::cluster {

// Chooses brokers for partitions. A broker's load is the number of partitions that it has or is getting.
class PlacementPolicy {
 public:
  explicit PlacementPolicy(const Map& map);

  // Up, and not draining.
  bool eligible(std::string_view broker) const { return loads_.contains(broker); }
  // Of those with the fewest partitions of this queue, the least loaded, which then counts as having one
  // more. Empty if there is none but `other_than`.
  std::string choose(const QueueRecord& record, std::string_view other_than = "");

 private:
  model::ByText<std::size_t> loads_;
};

// The partitions that the broker owns, is getting or still has a copy of.
std::size_t partitions_of(const Map& map, std::string_view broker);
// The first durable one that it owns and that `missing` is true of, or nothing.
std::string first_durable_of(
    const Map& map, std::string_view broker,
    const std::function<bool(const QueueRecord&, const std::string& name)>& missing = {});

// These begin a new epoch or a new move.
void assign_owner(v1::Partition& partition, const std::string& owner, std::uint64_t revision);
// An empty target calls it off.
void set_move_target(v1::Partition& partition, const std::string& target, std::uint64_t revision);

}  // namespace fairlane::cluster
