// How the cluster's queues are created, changed and deleted. A rule that refuses may leave the change in any
// state.
#pragma once

#include <optional>
#include <string>

#include "server/cluster/records/map.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::cluster {

// Whether the broker that decides has room for these queues.
using CheckRoom = std::function<model::Outcome(std::span<const model::QueueConfig>)>;

struct Rules {
  const config::Settings& settings;
  CheckRoom check_room;

  // It changes nothing if the queue exists with an equal config.
  model::Outcome create(Change& change, const model::QueuePatch& patch, const std::string& client) const;
  // For publishing and consuming.
  model::Outcome create_if_missing(Change& change, const std::string& name, const std::string& client) const;
  model::Outcome update(Change& change, const model::QueuePatch& patch, const std::string& client) const;
};

model::Outcome begin_deleting(Change& change, const std::string& name,
                              const runtime::Broker::Visible& visible);
// Refuses a queue that has a partition whose broker is down.
model::Outcome check_owners(const Map& map, const QueueRecord& record);
model::Refusal owner_down(const Map& map, const QueueRecord& record, std::uint32_t partition,
                          std::string_view cause);

}  // namespace fairlane::cluster
