#include "server/cluster/records/queue_rules.hpp"

#include <fmt/core.h>

#include "server/cluster/records/placement_policy.hpp"
#include "server/model/names.hpp"

namespace fairlane::cluster {
namespace {

// As on a single broker, but over the whole cluster, whose map each broker has in memory.
model::Outcome check_counts(const Map& map, const config::Settings& settings,
                            const model::QueueConfig& config) {
  std::uint64_t all = 0;
  std::uint64_t own = 0;
  for (const auto& [name, record] : map.queues) {
    all += record->partitions.size();
    if (record->config.creator == config.creator) own += record->partitions.size();
  }
  const auto too_many = [&](model::Limit limit, const std::string& why) {
    return model::Refusal{model::Reason::too_many_queues,
                          fmt::format("cannot create queue {}: {} queues and partitions ({})",
                                      quote(config.name), why, name_of(limit)),
                          limit};
  };
  if (all + config.partitions > settings.max_queues)
    return too_many(model::Limit::queues, fmt::format("the cluster already has {}", all));
  if (!config.creator.empty() && own + config.partitions > settings.max_queues_per_client)
    return too_many(model::Limit::queues_per_client,
                    fmt::format("client {} has already created {}", quote(config.creator), own));
  return std::nullopt;
}

model::Outcome add_queue(const Rules& rules, Change& change, model::QueueConfig config,
                         const std::string& client) {
  if (change.map().queues.contains(config.name))
    return model::Refusal{model::Reason::moved,
                          fmt::format("queue {} is still being deleted", quote(config.name))};
  config.creator = client;
  config.generation = random_number();
  if (auto refusal = check_counts(change.map(), rules.settings, config)) return refusal;
  if (auto refusal = rules.check_room({&config, 1})) return refusal;

  QueueRecord record{std::move(config)};
  PlacementPolicy placing(change.map());
  while (record.partitions.size() < record.config.partitions) {
    const std::string owner = placing.choose(record);
    if (owner.empty()) {
      return model::Refusal{
          model::Reason::owner_unavailable,
          fmt::format("cannot create queue {}: every broker is down or draining", quote(record.config.name))};
    }
    assign(record.partitions.emplace_back(), owner, change.turn());
  }
  change.put(record);
  return std::nullopt;
}

model::Outcome prepare_dead_letters(const Rules& rules, Change& change, const model::QueueConfig& config,
                                    const std::string& client) {
  const std::string& name = config.dead_letter_queue;
  if (name.empty()) return std::nullopt;
  std::string next = name;
  for (std::size_t steps = 0; !next.empty(); ++steps) {
    if (next == config.name || steps > change.map().queues.size()) return runtime::dead_letter_cycle(config);
    const RecordRef link = change.map().find(next);
    next = link ? link->config.dead_letter_queue : "";
  }
  if (const RecordRef target = change.map().find(name))
    return runtime::check_dead_letter_storage(config, target->config);
  return add_queue(rules, change, runtime::default_config(rules.settings, name, config.storage), client);
}

}  // namespace

model::Outcome Rules::create(Change& change, const model::QueuePatch& patch,
                             const std::string& client) const {
  const model::Result<model::QueueConfig> wanted = runtime::new_config(settings, patch);
  if (const auto* refusal = std::get_if<model::Refusal>(&wanted)) return *refusal;
  const auto& config = std::get<model::QueueConfig>(wanted);
  if (const RecordRef existing = change.map().find(config.name)) {
    const std::string_view difference = runtime::first_difference(existing->config, config);
    return difference.empty() ? model::Outcome() : runtime::already_exists(config, difference);
  }
  if (auto refusal = prepare_dead_letters(*this, change, config, client)) return refusal;
  return add_queue(*this, change, config, client);
}

model::Outcome Rules::create_if_missing(Change& change, const std::string& name,
                                        const std::string& client) const {
  if (change.map().find(name)) return std::nullopt;
  if (!settings.auto_create) return model::not_auto_created(name);
  return add_queue(*this, change, runtime::default_config(settings, name), client);
}

model::Outcome Rules::update(Change& change, const model::QueuePatch& patch,
                             const std::string& client) const {
  const RecordRef current = change.map().find(patch.name);
  if (!current) return model::unknown_queue(patch.name);
  const model::Result<model::QueueConfig> wanted = runtime::changed_config(settings, current->config, patch);
  if (const auto* refusal = std::get_if<model::Refusal>(&wanted)) return *refusal;
  const auto& config = std::get<model::QueueConfig>(wanted);
  if (config == current->config) return std::nullopt;
  if (auto refusal = prepare_dead_letters(*this, change, config, client)) return refusal;
  change.put({config, current->partitions});
  return std::nullopt;
}

model::Outcome begin_deleting(Change& change, const std::string& name,
                              const runtime::Broker::Visible& visible) {
  const RecordRef current = change.map().find(name);
  if (!current) return model::unknown_queue(name);
  for (const auto& [other, user] : change.map().queues) {
    if (user->config.dead_letter_queue == name && !user->deleting)
      return runtime::in_use_for_dead_letters(name, visible(other) ? other : "");
  }
  QueueRecord record{current->config, current->partitions, true};
  for (v1::Partition& partition : record.partitions) aim(partition, "", 0);
  change.put(record);
  return std::nullopt;
}

model::Outcome check_owners(const Map& map, const QueueRecord& record) {
  for (std::uint32_t i = 0; i < record.partitions.size(); ++i) {
    if (!map.up.contains(record.partitions[i].owner())) return owner_down(map, record, i, "");
  }
  return std::nullopt;
}

model::Refusal owner_down(const Map& map, const QueueRecord& record, std::uint32_t partition,
                          std::string_view cause) {
  const std::string& owner = record.partitions[partition].owner();
  const std::string what = (record.config.partitions == 1 ? "" : fmt::format("partition {} of ", partition)) +
                           "queue " + quote(record.config.name);
  if (owner.empty())
    return {model::Reason::owner_unavailable, what + " is on a broker that has yet to join the cluster"};
  const std::string state =
      map.up.contains(owner) || !cause.empty()
          ? fmt::format("which {}: {}", map.up.contains(owner) ? "cannot serve it now" : "is down", cause)
          : "which is down";
  return {model::Reason::owner_unavailable, fmt::format("{} is on {}, {}", what, map.describe(owner), state)};
}

}  // namespace fairlane::cluster
