#include "server/service/catalog/rules.hpp"

#include <set>

#include <fmt/core.h>

#include "server/model/names.hpp"
#include "server/service/catalog/queue_configs.hpp"

namespace fairlane::service {
namespace {

Outcome check_counts(const CatalogChange& change, std::span<const QueueConfig> configs) {
  const config::Settings& settings = change.settings();
  const std::string& creator = configs.front().creator;
  const runtime::QueueCounts counts = change.count(creator);
  std::uint64_t more = 0;
  for (const QueueConfig& config : configs) more += config.partitions;

  const bool clustered = !settings.etcd.empty();
  const auto too_many = [&](Limit limit, const std::string& why) {
    return Refusal{Reason::too_many_queues,
                   fmt::format("cannot create queue {}: {} queues{} ({})", quote(configs.back().name), why,
                               clustered || more > configs.size() ? " and partitions" : "", name_of(limit)),
                   limit};
  };
  if (counts.all + more > settings.max_queues)
    return too_many(Limit::queues,
                    fmt::format("the {} already has {}", clustered ? "cluster" : "broker", counts.all));
  if (!creator.empty() && counts.of_creator + more > settings.max_queues_per_client)
    return too_many(Limit::queues_per_client,
                    fmt::format("client {} has already created {}", quote(creator), counts.of_creator));
  return std::nullopt;
}

// All of them or none. A dead-letter queue comes after its queue in the list, and is added before it.
Outcome add_all(CatalogChange& change, std::vector<QueueConfig> configs, const std::string& client) {
  if (configs.empty()) return std::nullopt;
  for (QueueConfig& config : configs) config.creator = client;
  if (auto refusal = check_counts(change, configs)) return refusal;
  for (const QueueConfig& config : configs) {
    if (auto refusal = check_length("queue", config.name, change.settings().max_name_bytes)) return refusal;
  }
  if (auto refusal = change.check_room(configs)) return refusal;
  for (; !configs.empty(); configs.pop_back()) {
    if (auto refusal = change.add(std::move(configs.back()))) return refusal;
  }
  return std::nullopt;
}

// Checks that the queue's dead letters have somewhere to go. If that queue is missing, it is added to
// `wanted`.
Outcome plan_dead_letters(const CatalogChange& change, const QueueConfig& config,
                          std::vector<QueueConfig>& wanted) {
  const std::string& name = config.dead_letter_queue;
  if (name.empty()) return std::nullopt;
  std::set<std::string_view> seen{config.name};
  for (std::string_view next = name; !next.empty();) {
    if (!seen.insert(next).second) return dead_letter_cycle(config);
    const QueueConfig* link = change.find(next);
    next = link != nullptr ? std::string_view(link->dead_letter_queue) : "";
  }
  if (auto fault = change.fault(name)) return fault;
  if (const QueueConfig* target = change.find(name)) return check_dead_letter_storage(config, *target);
  wanted.push_back(default_config(change.settings(), name, config.storage));
  return std::nullopt;
}

}  // namespace

Outcome create(CatalogChange& change, const QueuePatch& patch, const std::string& client) {
  const Result<QueueConfig> config = new_config(change.settings(), patch);
  if (!config.ok()) return config.refusal();
  if (const QueueConfig* existing = change.find(config->name)) {
    if (auto fault = change.fault(config->name)) return fault;
    const std::string_view difference = first_difference(*existing, *config);
    if (difference.empty()) return change.update(*existing);
    return Refusal{Reason::queue_exists, fmt::format("queue {} already exists and differs in its {}",
                                                     quote(config->name), difference)};
  }
  std::vector<QueueConfig> wanted{*config};
  if (auto refusal = plan_dead_letters(change, *config, wanted)) return refusal;
  return add_all(change, std::move(wanted), client);
}

Outcome create_if_missing(CatalogChange& change, const std::string& name, const std::string& client) {
  if (change.find(name) != nullptr) return std::nullopt;
  if (!change.settings().auto_create) return not_auto_created(name);
  return add_all(change, {default_config(change.settings(), name)}, client);
}

Outcome update(CatalogChange& change, const QueuePatch& patch, const std::string& client) {
  const QueueConfig* current = change.find(patch.name);
  if (current == nullptr) return unknown_queue(patch.name);
  if (auto fault = change.fault(patch.name)) return fault;
  const Result<QueueConfig> config = changed_config(change.settings(), *current, patch);
  if (!config.ok()) return config.refusal();
  std::vector<QueueConfig> wanted;
  if (config->dead_letter_queue != current->dead_letter_queue) {
    if (auto refusal = plan_dead_letters(change, *config, wanted)) return refusal;
  }
  if (auto refusal = add_all(change, std::move(wanted), client)) return refusal;
  return change.update(*config);
}

Outcome remove(CatalogChange& change, const std::string& name, const Visible& visible) {
  if (change.find(name) == nullptr) return unknown_queue(name);
  Outcome in_use;
  change.for_each([&](const QueueConfig& user) {
    if (in_use || user.dead_letter_queue != name) return;
    in_use = {Reason::conflict,
              fmt::format("queue {} is the dead-letter queue of {}: change or delete that first", quote(name),
                          visible(user.name) ? quote(user.name) : "another queue")};
  });
  return in_use ? in_use : change.remove(name);
}

bool is_unchanged_by(const config::Settings& settings, const QueueConfig& existing, const QueuePatch& patch) {
  const Result<QueueConfig> wanted = new_config(settings, patch);
  return wanted.ok() && first_difference(existing, *wanted).empty();
}

}  // namespace fairlane::service
