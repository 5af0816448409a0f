#include "server/service/catalog/queue_configs.hpp"

#include <algorithm>
#include <set>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/model/names.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/ingress/engine.hpp"
#include "server/service/catalog/declared_entries.hpp"

namespace fairlane::service {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t memory_queue_bytes = 256ULL << 20;
constexpr std::uint64_t durable_queue_bytes = 64ULL << 30;
constexpr std::uint32_t max_weight = 1'000'000;
constexpr std::uint64_t max_rate = 1'000'000'000;
// With the longest names this keeps one queue's description, and so a page, under 4 MiB.
constexpr std::size_t max_entries = 10'000;

template <class... Arguments>
Refusal invalid_config(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  return {Reason::invalid_argument, fmt::format(format, std::forward<Arguments>(arguments)...)};
}

template <class T>
void set_entries(ByText<T>& entries, const ByText<std::optional<T>>& some) {
  for (const auto& [client, entry] : some) {
    if (entry) entries[client] = *entry;
    if (!entry) entries.erase(client);
  }
}

Outcome set_groups(QueueConfig& config, const QueuePatch& patch) {
  std::set<std::string, std::less<>> wanted;
  if (patch.groups) {
    if (!patch.add_groups.empty() || !patch.remove_groups.empty())
      return invalid_config("add_groups and remove_groups cannot be combined with groups");
    for (const std::string& name : *patch.groups) {
      if (!wanted.insert(name).second) return invalid_config("group {} is listed twice", quote(name));
    }
    if (wanted.empty()) wanted.emplace(default_group);
  } else {
    for (const auto& entry : config.groups) wanted.insert(entry.first);
  }
  for (const std::string& name : patch.remove_groups) {
    if (std::count(patch.add_groups.begin(), patch.add_groups.end(), name) != 0)
      return invalid_config("group {} is both added and removed", quote(name));
    if (wanted.erase(name) == 0)
      return Refusal{Reason::unknown_group,
                     fmt::format("queue {} has no group {}", quote(config.name), quote(name))};
  }
  wanted.insert(patch.add_groups.begin(), patch.add_groups.end());
  if (wanted.empty())
    return invalid_config("queue {} needs a group, so its last one cannot be removed", quote(config.name));
  if (wanted.size() > max_groups)
    return invalid_config("there are {} groups, and the limit is {}", wanted.size(), max_groups);

  std::erase_if(config.groups, [&](const auto& entry) { return !wanted.contains(entry.first); });
  for (const std::string& name : wanted) {
    if (auto refusal = check_name("group", name)) return refusal;
    if (config.groups.emplace(name, config.next_group).second) ++config.next_group;
  }
  return std::nullopt;
}

Outcome check_clients(const QueueConfig& config) {
  if (config.weights.size() > max_entries)
    return invalid_config("there are {} weights, and the limit is {}", config.weights.size(), max_entries);
  if (config.quotas.size() > max_entries)
    return invalid_config("there are {} quotas, and the limit is {}", config.quotas.size(), max_entries);
  for (const auto& [client, weight] : config.weights) {
    if (auto refusal = check_client_name(client)) return refusal;
    if (weight > max_weight)
      return invalid_config("the weight of client {} is {}, and the limit is {}", quote(client), weight,
                            max_weight);
  }
  std::uint64_t rate = config.default_quota.messages_per_second;
  for (const auto& [client, quota] : config.quotas) {
    if (auto refusal = check_client_name(client)) return refusal;
    rate = std::max(rate, quota.messages_per_second);
  }
  if (rate > max_rate)
    return invalid_config("a quota has {} messages_per_second, and the limit is {}", rate, max_rate);
  return std::nullopt;
}

Outcome check_attempts(const QueueConfig& config) {
  const bool halts = config.on_max_attempts == OnMaxAttempts::halt;
  const bool has_dead_letters = !config.dead_letter_queue.empty();
  if (has_dead_letters) {
    if (auto refusal = check_name("dead-letter queue", config.dead_letter_queue)) return refusal;
  }
  if (config.max_attempts == 0 && (halts || has_dead_letters))
    return invalid_config("{} needs max_attempts: without it a message is retried for ever",
                          halts ? "on_max_attempts halt" : "dead_letter_queue");
  if (config.max_attempts != 0 && !halts && !has_dead_letters)
    return invalid_config(
        "max_attempts needs a dead_letter_queue, or on_max_attempts halt: a message is never just dropped");
  if (halts && config.ordering != Ordering::per_source)
    return invalid_config("only a per_source queue can halt a source, and this one is {}",
                          name_of(config.ordering));
  return std::nullopt;
}

Outcome check(const QueueConfig& config) {
  if (config.ack_timeout < 1ms) return invalid_config("ack_timeout is shorter than 1 ms");
  if (config.message_ttl != 0s && config.message_ttl < 1ms)
    return invalid_config("message_ttl is shorter than 1 ms");
  if (auto refusal = check_clients(config)) return refusal;
  return check_attempts(config);
}

Outcome check_partitions(const QueueConfig& config) {
  if (config.partitions == 1) return std::nullopt;
  if (config.partitions > max_partitions)
    return invalid_config("there are {} partitions, and the limit is {}", config.partitions, max_partitions);
  if (config.ordering == Ordering::fifo)
    return invalid_config("a fifo queue has one order for all of its messages, so it cannot have partitions");
  return std::nullopt;
}

Refusal unfit_engine(const QueueConfig& config) {
  if (config.ordering == Ordering::per_source)
    return invalid_config("engine {} was given, but only fifo and relaxed queues take an engine",
                          quote(config.engine));
  return invalid_config("a {} queue has no engine {}; its engines are {}", name_of(config.ordering),
                        quote(config.engine), runtime::list_engines(config.ordering));
}

Result<QueueConfig> patched(const config::Settings& settings, QueueConfig config, const QueuePatch& patch) {
  const auto fixed = [&](std::string_view field) {
    return invalid_config("the {} of queue {} cannot be changed: create another queue", field,
                          quote(config.name));
  };
  if (patch.ordering && patch.ordering != config.ordering) return fixed("ordering");
  if (patch.storage && patch.storage != config.storage) return fixed("storage");
  if (patch.partitions && std::max(*patch.partitions, 1U) != config.partitions) return fixed("partitions");
  if (patch.engine &&
      (patch.engine->empty() ? runtime::default_engine(config.ordering) : *patch.engine) != config.engine)
    return fixed("engine");

  const QueueConfig defaults = default_config(settings, config.name, config.storage);
  if (patch.max_bytes) config.max_bytes = *patch.max_bytes != 0 ? *patch.max_bytes : defaults.max_bytes;
  if (patch.ack_timeout)
    config.ack_timeout = *patch.ack_timeout != 0s ? *patch.ack_timeout : defaults.ack_timeout;
  if (patch.weights) config.weights = *patch.weights;
  set_entries(config.weights, patch.some_weights);
  for (auto& entry : config.weights) entry.second = std::max(entry.second, 1U);
  if (patch.quotas) config.quotas = *patch.quotas;
  set_entries(config.quotas, patch.some_quotas);
  config.default_quota = patch.default_quota.value_or(config.default_quota);
  config.max_attempts = patch.max_attempts.value_or(config.max_attempts);
  config.dead_letter_queue = patch.dead_letter_queue.value_or(config.dead_letter_queue);
  config.on_max_attempts = patch.on_max_attempts.value_or(config.on_max_attempts);
  if (patch.numa_node) config.numa_node = *patch.numa_node;
  config.message_ttl = patch.message_ttl.value_or(config.message_ttl);

  if (auto refusal = set_groups(config, patch)) return *refusal;
  if (auto refusal = check(config)) return *refusal;
  return config;
}

}  // namespace

QueueConfig default_config(const config::Settings& settings, std::string_view name,
                           std::optional<Storage> storage) {
  if (!storage) storage = settings.storage == "memory" ? Storage::memory : Storage::durable;
  const std::uint64_t usual = storage == Storage::memory ? memory_queue_bytes : durable_queue_bytes;
  return {.name = std::string(name),
          .storage = *storage,
          .max_bytes = settings.queue_max_bytes != 0 ? settings.queue_max_bytes : usual,
          .ack_timeout = settings.ack_timeout};
}

Result<QueueConfig> new_config(const config::Settings& settings, const QueuePatch& patch) {
  if (auto refusal = check_name("queue", patch.name)) return *refusal;
  QueueConfig config = default_config(settings, patch.name, patch.storage);
  config.ordering = patch.ordering.value_or(config.ordering);
  config.engine = patch.engine.value_or("");
  if (config.engine.empty()) config.engine = runtime::default_engine(config.ordering);
  if (!runtime::find_engine(config.ordering, config.engine)) return unfit_engine(config);
  config.partitions = std::max(patch.partitions.value_or(1), 1U);
  if (auto refusal = check_partitions(config)) return *refusal;
  return changed_config(settings, config, patch);
}

Result<QueueConfig> changed_config(const config::Settings& settings, const QueueConfig& current,
                                   const QueuePatch& patch) {
  const QueuePatch merged = patch.declared ? merge_declaration(current, patch) : patch;
  Result<QueueConfig> changed = patched(settings, current, merged);
  if (auto* config = std::get_if<QueueConfig>(&changed))
    config->declared = merged.declared ? *merged.declared : still_declared(current, *config, patch);
  return changed;
}

Refusal dead_letter_cycle(const QueueConfig& config) {
  return invalid_config("dead-letter queue {} would put the dead letters of queue {} in a cycle",
                        quote(config.dead_letter_queue), quote(config.name));
}

Outcome check_dead_letter_storage(const QueueConfig& config, const QueueConfig& target) {
  if (config.storage == Storage::memory || target.storage == Storage::durable) return std::nullopt;
  return invalid_config(
      "dead-letter queue {} is in memory, so a restart would lose the dead letters of durable queue {}",
      quote(target.name), quote(config.name));
}

std::string_view first_difference(const QueueConfig& one, const QueueConfig& other) {
  const auto same_name = [](const auto& left, const auto& right) { return left.first == right.first; };
  if (one.ordering != other.ordering) return "ordering";
  if (one.storage != other.storage) return "storage";
  if (one.engine != other.engine) return "engine";
  if (one.partitions != other.partitions) return "partitions";
  if (one.max_bytes != other.max_bytes) return "max_bytes";
  if (one.ack_timeout != other.ack_timeout) return "ack_timeout";
  if (one.weights != other.weights) return "weights";
  if (!std::equal(one.groups.begin(), one.groups.end(), other.groups.begin(), other.groups.end(), same_name))
    return "groups";
  if (one.max_attempts != other.max_attempts) return "max_attempts";
  if (one.dead_letter_queue != other.dead_letter_queue) return "dead_letter_queue";
  if (one.on_max_attempts != other.on_max_attempts) return "on_max_attempts";
  if (one.message_ttl != other.message_ttl) return "message_ttl";
  if (one.numa_node != other.numa_node) return "numa_node";
  if (one.quotas != other.quotas) return "quotas";
  return one.default_quota != other.default_quota ? "default_quota" : "";
}

}  // namespace fairlane::service
