#pragma once

#include <functional>
#include <string>

#include "server/cluster/records/map.hpp"
#include "server/service/catalog/catalog.hpp"

namespace fairlane::cluster {

// What the broker that decides a change adds to the map.
struct CatalogLimits {
  const config::Settings& settings;
  // Checks that the deciding broker has the memory for these queues.
  std::function<model::Outcome(std::span<const model::QueueConfig>)> check_memory;
};

// Lets the service's rules for queues work on a transaction in etcd. It places the partitions of a new queue.
class MapChange final : public service::CatalogChange {
 public:
  MapChange(Change& change, const CatalogLimits& limits) : change_(change), limits_(limits) {}

  const config::Settings& settings() const override { return limits_.settings; }
  const model::QueueConfig* find(std::string_view queue) const override;
  void for_each(const std::function<void(const model::QueueConfig&)>& visit) const override;
  // Only a partition's owner knows of its faults.
  model::Outcome fault(std::string_view) const override { return std::nullopt; }
  runtime::QueueCounts count(const std::string& creator) const override;
  model::Outcome check_room(std::span<const model::QueueConfig> configs) const override {
    return limits_.check_memory(configs);
  }

  model::Outcome add(model::QueueConfig config) override;
  model::Outcome update(const model::QueueConfig& config) override;
  // The record stays until the owners have removed their files.
  model::Outcome remove(const std::string& queue) override;

 private:
  Change& change_;
  const CatalogLimits& limits_;
};

model::Refusal owner_down(const Map& map, const model::QueueConfig& queue, std::uint32_t partition,
                          const std::string& owner, std::string_view cause);

}  // namespace fairlane::cluster
