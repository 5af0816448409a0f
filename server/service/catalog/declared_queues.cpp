#include "server/service/catalog/declared_queues.hpp"

#include <algorithm>
#include <future>
#include <set>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/logging/log.hpp"
#include "server/model/names.hpp"
#include "server/service/catalog/queue_configs.hpp"
#include "server/service/catalog/rules.hpp"

namespace fairlane::service {
namespace {

using Configs = ByText<QueueConfig>;

// How many dead-letter queues follow this one, or why that chain is wrong.
Result<std::size_t> depth_of(const Configs& configs, const QueueConfig& config) {
  std::size_t depth = 0;
  for (const QueueConfig* from = &config; !from->dead_letter_queue.empty();) {
    if (++depth > configs.size()) return dead_letter_cycle(config);
    const auto to = configs.find(from->dead_letter_queue);
    if (to == configs.end()) break;
    if (auto refusal = check_dead_letter_storage(*from, to->second)) return *refusal;
    from = &to->second;
  }
  return depth;
}

Refusal located(const config::DeclaredQueue& declared, Refusal refusal) {
  refusal.message = fmt::format("{}: {}", declared.origin, refusal.message);
  return refusal;
}

Outcome change_and_wait(Catalog& catalog, Catalog::Edit edit) {
  const auto outcome = std::make_shared<std::promise<Outcome>>();
  catalog.change(std::move(edit), Catalog::Confirm::once_stored,
                 [outcome](Outcome refusal) { outcome->set_value(std::move(refusal)); });
  return outcome->get_future().get();
}

// A dead-letter queue comes first, or it would be created with the defaults.
using InOrder = std::vector<std::pair<std::size_t, const config::DeclaredQueue*>>;

// Changes `configs`, the sound queues that exist, into what they are to be. Returns the first mistake.
Outcome plan(const config::Settings& settings, const std::set<std::string>& faulty, Configs& configs,
             InOrder& by_depth) {
  std::set<std::string> names = faulty;
  for (const auto& entry : configs) names.insert(entry.first);
  const std::size_t most = std::max<std::size_t>(names.size(), settings.max_queues);

  for (const config::DeclaredQueue& declared : settings.queues) {
    if (faulty.contains(declared.patch.name)) continue;
    const auto stored = configs.find(declared.patch.name);
    const Result<QueueConfig> wanted = stored == configs.end()
                                           ? new_config(settings, declared.patch)
                                           : changed_config(settings, stored->second, declared.patch);
    if (!wanted.ok()) return located(declared, wanted.refusal());
    const auto& config = *wanted;
    // A slip in a file must not cost a group its backlog.
    for (const auto& group : stored != configs.end() ? stored->second.groups : config.groups) {
      if (config.groups.contains(group.first)) continue;
      return invalid(fmt::format(
          "{}: groups leaves out {}, which the queue has; list it, or remove it with UpdateQueue first",
          declared.origin, quote(group.first)));
    }
    configs[config.name] = config;
    by_depth.emplace_back(0, &declared);
  }

  for (auto& [depth, declared] : by_depth) {
    const QueueConfig& config = configs.at(declared->patch.name);
    const auto found = depth_of(configs, config);
    if (!found.ok()) return located(*declared, found.refusal());
    depth = *found;
    for (const std::string& name : {config.name, config.dead_letter_queue}) {
      if (name.empty() || !names.insert(name).second) continue;
      if (auto refusal = check_length("queue", name, settings.max_name_bytes))
        return located(*declared, *refusal);
    }
    if (names.size() > most)
      return invalid(
          fmt::format("{}: the broker would have more than {} queues (max_queues)", declared->origin, most));
  }
  std::sort(by_depth.begin(), by_depth.end());
  return std::nullopt;
}

}  // namespace

Result<std::vector<const config::DeclaredQueue*>> plan_declared_queues(const CatalogChange& change) {
  Configs configs;
  std::set<std::string> faulty;
  change.for_each([&](const QueueConfig& config) {
    change.fault(config.name) ? void(faulty.insert(config.name)) : void(configs[config.name] = config);
  });
  for (const config::DeclaredQueue& declared : change.settings().queues) {
    if (const Outcome fault = change.fault(declared.patch.name))
      log::warn("queue_not_declared", located(declared, *fault).message);
  }
  InOrder by_depth;
  if (auto mistake = plan(change.settings(), faulty, configs, by_depth)) return *mistake;
  std::vector<const config::DeclaredQueue*> in_order;
  for (const auto& entry : by_depth) in_order.push_back(entry.second);
  return in_order;
}

Outcome declare(CatalogChange& change, const config::DeclaredQueue& declared) {
  const QueuePatch& patch = declared.patch;
  const Outcome refusal =
      change.find(patch.name) != nullptr ? update(change, patch, "") : create(change, patch, "");
  return refusal ? Outcome(located(declared, *refusal)) : std::nullopt;
}

Outcome declare_queues(Catalog& catalog) {
  Result<std::vector<const config::DeclaredQueue*>> planned;
  change_and_wait(catalog, [&](const CatalogChange& change) {
    planned = plan_declared_queues(change);
    return Outcome();
  });
  if (!planned.ok()) return planned.refusal();
  for (const config::DeclaredQueue* declared : *planned) {
    Outcome refusal =
        change_and_wait(catalog, [declared](CatalogChange& change) { return declare(change, *declared); });
    if (!refusal) continue;
    // The disk's refusals come after the edit.
    if (!refusal->message.starts_with(declared->origin)) refusal = located(*declared, *refusal);
    // Trouble with the disk or with one queue's files must not keep the others from being consumed.
    if (refusal->reason != Reason::disk_full && refusal->reason != Reason::queue_damaged) return refusal;
    log::warn("queue_not_declared", refusal->message);
  }
  return std::nullopt;
}

Outcome check_declared_queues(const config::Settings& settings) {
  Configs configs;
  InOrder by_depth;
  return plan(settings, {}, configs, by_depth);
}

}  // namespace fairlane::service
