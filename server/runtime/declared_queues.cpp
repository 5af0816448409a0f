#include "server/runtime/declared_queues.hpp"

#include <algorithm>
#include <future>
#include <set>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/logging/log.hpp"
#include "server/model/names.hpp"

namespace fairlane::runtime {
namespace {

using Configs = model::ByText<model::QueueConfig>;

// How many dead-letter queues follow this one, or why that chain is wrong.
model::Result<std::size_t> depth_of(const Configs& configs, const model::QueueConfig& config) {
  std::size_t depth = 0;
  for (const model::QueueConfig* from = &config; !from->dead_letter_queue.empty();) {
    if (++depth > configs.size()) return dead_letter_cycle(config);
    const auto to = configs.find(from->dead_letter_queue);
    if (to == configs.end()) break;
    if (auto refusal = check_dead_letter_storage(*from, to->second)) return *refusal;
    from = &to->second;
  }
  return depth;
}

model::Outcome store(Broker& broker, const model::QueuePatch& patch, const model::QueueConfig& wanted) {
  model::Result<QueueRef> found = broker.find(patch.name);
  const bool exists = std::holds_alternative<QueueRef>(found);
  if (!exists) found = broker.create(patch);
  if (const auto* refusal = std::get_if<model::Refusal>(&found)) return *refusal;
  const auto& queue = std::get<QueueRef>(found);
  const auto outcome = std::make_shared<std::promise<model::Outcome>>();
  const auto done = [outcome](model::Outcome refusal) { outcome->set_value(std::move(refusal)); };
  const auto current = queue->config();
  if (exists && (!first_difference(*current, wanted).empty() || current->declared != wanted.declared)) {
    broker.update(queue, patch, "", done);
  } else {
    queue->files->define(done);
  }
  return outcome->get_future().get();
}

std::string explain(const config::DeclaredQueue& declared, const model::Refusal& refusal) {
  return fmt::format("{}: {}", declared.origin, refusal.message);
}

// A dead-letter queue comes first, or it would be created with the defaults.
using InOrder = std::vector<std::pair<std::size_t, const config::DeclaredQueue*>>;

// Changes `configs`, the sound queues that exist, into what they are to be. Returns the first mistake.
std::optional<std::string> plan(const config::Settings& settings, const std::set<std::string>& faulty,
                                Configs& configs, InOrder& by_depth) {
  std::set<std::string> names = faulty;
  for (const auto& entry : configs) names.insert(entry.first);
  const std::size_t most = std::max<std::size_t>(names.size(), settings.max_queues);

  for (const config::DeclaredQueue& declared : settings.queues) {
    if (faulty.contains(declared.patch.name)) continue;
    const auto stored = configs.find(declared.patch.name);
    const model::Result<model::QueueConfig> wanted =
        stored == configs.end() ? new_config(settings, declared.patch)
                                : changed_config(settings, stored->second, declared.patch);
    if (const auto* refusal = std::get_if<model::Refusal>(&wanted)) return explain(declared, *refusal);
    const auto& config = std::get<model::QueueConfig>(wanted);
    // A slip in a file must not cost a group its backlog.
    for (const auto& group : stored != configs.end() ? stored->second.groups : config.groups) {
      if (config.groups.contains(group.first)) continue;
      return fmt::format(
          "{}: groups leaves out {}, which the queue has; list it, or remove it with UpdateQueue first",
          declared.origin, quote(group.first));
    }
    configs[config.name] = config;
    by_depth.emplace_back(0, &declared);
  }

  for (auto& [depth, declared] : by_depth) {
    const model::QueueConfig& config = configs.at(declared->patch.name);
    const auto found = depth_of(configs, config);
    if (const auto* refusal = std::get_if<model::Refusal>(&found)) return explain(*declared, *refusal);
    depth = std::get<std::size_t>(found);
    for (const std::string& name : {config.name, config.dead_letter_queue}) {
      if (name.empty() || !names.insert(name).second) continue;
      if (auto refusal = model::check_length("queue", name, settings.max_name_bytes))
        return explain(*declared, *refusal);
    }
    if (names.size() > most)
      return fmt::format("{}: the broker would have more than {} queues (max_queues)", declared->origin,
                         most);
  }
  std::sort(by_depth.begin(), by_depth.end());
  return std::nullopt;
}

}  // namespace

std::optional<std::string> check_declared_queues(const config::Settings& settings) {
  Configs configs;
  InOrder by_depth;
  return plan(settings, {}, configs, by_depth);
}

std::variant<std::vector<const config::DeclaredQueue*>, std::string> plan_declared_queues(
    const config::Settings& settings, model::ByText<model::QueueConfig> existing) {
  InOrder by_depth;
  if (auto mistake = plan(settings, {}, existing, by_depth)) return *mistake;
  std::vector<const config::DeclaredQueue*> in_order;
  for (const auto& entry : by_depth) in_order.push_back(entry.second);
  return in_order;
}

std::optional<std::string> declare_queues(Broker& broker) {
  Configs configs;
  std::set<std::string> faulty;
  for (const QueueRef& queue : broker.list("", SIZE_MAX)) {
    if (queue->files->fault() == nullptr) configs[queue->name] = *queue->config();
    if (queue->files->fault() != nullptr) faulty.insert(queue->name);
  }
  for (const config::DeclaredQueue& declared : broker.settings().queues) {
    if (faulty.contains(declared.patch.name))
      log::warn("queue_not_declared",
                explain(declared, std::get<model::Refusal>(broker.find(declared.patch.name))));
  }
  InOrder by_depth;
  if (auto mistake = plan(broker.settings(), faulty, configs, by_depth)) return mistake;

  for (const auto& [depth, declared] : by_depth) {
    const auto refusal = store(broker, declared->patch, configs.at(declared->patch.name));
    // Trouble with the disk or with one queue's files must not keep the others from being consumed.
    const bool passing = refusal && (refusal->reason == model::Reason::disk_full ||
                                     refusal->reason == model::Reason::queue_damaged);
    if (passing) log::warn("queue_not_declared", explain(*declared, *refusal));
    if (refusal && !passing) return explain(*declared, *refusal);
  }
  return std::nullopt;
}

}  // namespace fairlane::runtime
