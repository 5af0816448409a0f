#pragma once

#include <string>

#include "server/cluster/records/map.hpp"

namespace fairlane::cluster {

// Chooses brokers for partitions. A broker's load is the number of partitions that it has or is getting.
class PlacementPolicy {
 public:
  explicit PlacementPolicy(const Map& map);

  // Whether the broker is up and not draining.
  bool eligible(std::string_view broker) const { return loads_.contains(broker); }
  // Among the brokers with the fewest partitions of this queue, returns the least loaded and adds one to its
  // load. Returns an empty name if no broker but `other_than` is eligible.
  std::string choose(const QueueRecord& record, std::string_view other_than = "");

 private:
  model::ByText<std::size_t> loads_;
};

// Counts the partitions that the broker owns, is getting or still has a copy of.
std::size_t partitions_of(const Map& map, std::string_view broker);
// The name of the broker's first durable partition for which `missing` is true, or an empty name.
std::string first_durable_of(
    const Map& map, std::string_view broker,
    const std::function<bool(const QueueRecord&, const std::string& name)>& missing = {});

// Begins a new epoch, whose number is the revision.
void assign_owner(v1::Partition& partition, const std::string& owner, std::uint64_t revision);
// Begins a new move, whose number is the revision. An empty target cancels the move.
void set_move_target(v1::Partition& partition, const std::string& target, std::uint64_t revision);

}  // namespace fairlane::cluster
