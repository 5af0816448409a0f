#include "server/wire/queue_messages.hpp"

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::wire {
namespace {

Quota decode_quota(const v1::Quota& quota) {
  return {quota.messages_per_second(), quota.backlog_bytes(), quota.in_flight_messages()};
}

void encode_quota(const Quota& quota, v1::Quota& out) {
  out.set_messages_per_second(quota.messages_per_second);
  out.set_backlog_bytes(quota.backlog_bytes);
  out.set_in_flight_messages(quota.in_flight_messages);
}

void encode_client(const ClientStats& client, v1::ClientStats& out) {
  out.set_name(client.label);
  out.set_published_messages(client.published);
  out.set_acked_messages(client.counters.finished[static_cast<std::size_t>(Disposition::acked)]);
  out.set_waited_messages(client.counters.wait.count());
  out.set_waited_seconds(client.counters.wait.sum_seconds);
  out.set_backlog_messages(client.backlog);
  out.set_in_flight_messages(client.in_flight);
  encode_duration(client.oldest_wait, *out.mutable_oldest_wait());
  out.set_share(client.share);
  out.set_entitled_share(client.entitled);
  out.set_paused_publishers(client.paused_publishers);
}

ClientStats decode_client(const v1::ClientStats& client) {
  GroupCounters counters{.wait = {{client.waited_messages()}, client.waited_seconds()}, .received = true};
  counters.finished[static_cast<std::size_t>(Disposition::acked)] = client.acked_messages();
  return {.label = client.name(),
          .counters = counters,
          .backlog = client.backlog_messages(),
          .in_flight = client.in_flight_messages(),
          .share = client.share(),
          .entitled = client.entitled_share(),
          .oldest_wait = duration_of(client.oldest_wait()),
          .published = client.published_messages(),
          .paused_publishers = client.paused_publishers()};
}

template <auto field>
void copy_field(const QueuePatch& from, QueuePatch& to) {
  to.*field = from.*field;
}

struct Path {
  std::string_view name;
  void (*copy)(const QueuePatch&, QueuePatch&);
};

constexpr auto paths = std::to_array<Path>({
    {"ordering", copy_field<&QueuePatch::ordering>},
    {"storage", copy_field<&QueuePatch::storage>},
    {"engine", copy_field<&QueuePatch::engine>},
    {"max_bytes", copy_field<&QueuePatch::max_bytes>},
    {"ack_timeout", copy_field<&QueuePatch::ack_timeout>},
    {"weights", copy_field<&QueuePatch::weights>},
    {"groups", copy_field<&QueuePatch::groups>},
    {"max_attempts", copy_field<&QueuePatch::max_attempts>},
    {"dead_letter_queue", copy_field<&QueuePatch::dead_letter_queue>},
    {"on_max_attempts", copy_field<&QueuePatch::on_max_attempts>},
    {"message_ttl", copy_field<&QueuePatch::message_ttl>},
    {"quotas", copy_field<&QueuePatch::quotas>},
    {"default_quota", copy_field<&QueuePatch::default_quota>},
    {"numa_node", copy_field<&QueuePatch::numa_node>},
    {"partitions", copy_field<&QueuePatch::partitions>},
});

// For a path such as "weights.alice".
template <class T>
bool copy_entry(std::string_view path, std::string_view prefix, const ByText<T>& from,
                ByText<std::optional<T>>& to) {
  if (!path.starts_with(prefix) || path == prefix) return false;
  const auto found = from.find(path.substr(prefix.size()));
  to[std::string(path.substr(prefix.size()))] =
      found == from.end() ? std::nullopt : std::optional(found->second);
  return true;
}

Refusal unknown_path(std::string_view path) {
  std::string known;
  for (const Path& entry : paths) known += fmt::format("{}, ", entry.name);
  return invalid(
      fmt::format("update_mask has the unknown path {}; the paths are {}weights.NAME and quotas.NAME",
                  quote(path), known));
}

void encode_config(const QueueConfig& config, v1::QueueConfig& out) {
  out.set_ordering(config.ordering == Ordering::per_source ? v1::ORDERING_PER_SOURCE
                   : config.ordering == Ordering::fifo     ? v1::ORDERING_FIFO
                                                           : v1::ORDERING_RELAXED);
  out.set_engine(config.engine);
  out.set_storage(config.storage == Storage::memory ? v1::STORAGE_MEMORY : v1::STORAGE_DURABLE);
  out.set_max_bytes(config.max_bytes);
  encode_duration(config.ack_timeout, *out.mutable_ack_timeout());
  for (const auto& [client, weight] : config.weights) (*out.mutable_weights())[client] = weight;
  for (const auto& entry : config.groups) out.add_groups(entry.first);
  out.set_max_attempts(config.max_attempts);
  out.set_dead_letter_queue(config.dead_letter_queue);
  if (config.max_attempts != 0) {
    out.set_on_max_attempts(config.on_max_attempts == OnMaxAttempts::halt ? v1::ON_MAX_ATTEMPTS_HALT
                                                                          : v1::ON_MAX_ATTEMPTS_DEAD_LETTER);
  }
  if (config.message_ttl != Duration::zero()) encode_duration(config.message_ttl, *out.mutable_message_ttl());
  for (const auto& [client, quota] : config.quotas) encode_quota(quota, (*out.mutable_quotas())[client]);
  if (config.default_quota != Quota()) encode_quota(config.default_quota, *out.mutable_default_quota());
  if (config.numa_node) out.set_numa_node(*config.numa_node);
  if (config.partitions > 1) out.set_partitions(config.partitions);
}

}  // namespace

Outcome decode_config(const v1::QueueConfig& config, QueuePatch& patch) {
  const auto unknown = [](std::string_view field, int value) {
    return invalid(fmt::format("{} {} is unknown", field, value));
  };
  if (!v1::Ordering_IsValid(config.ordering())) return unknown("ordering", config.ordering());
  if (!v1::Storage_IsValid(config.storage())) return unknown("storage", config.storage());
  if (!v1::OnMaxAttempts_IsValid(config.on_max_attempts()))
    return unknown("on_max_attempts", config.on_max_attempts());

  patch.name = config.name();
  patch.ordering = config.ordering() == v1::ORDERING_FIFO      ? Ordering::fifo
                   : config.ordering() == v1::ORDERING_RELAXED ? Ordering::relaxed
                                                               : Ordering::per_source;
  if (config.storage() != v1::STORAGE_UNSPECIFIED)
    patch.storage = config.storage() == v1::STORAGE_MEMORY ? Storage::memory : Storage::durable;
  patch.engine = config.engine();
  patch.max_bytes = config.max_bytes();
  patch.weights.emplace(config.weights().begin(), config.weights().end());
  patch.groups.emplace(config.groups().begin(), config.groups().end());
  patch.max_attempts = config.max_attempts();
  patch.dead_letter_queue = config.dead_letter_queue();
  patch.on_max_attempts =
      config.on_max_attempts() == v1::ON_MAX_ATTEMPTS_HALT ? OnMaxAttempts::halt : OnMaxAttempts::dead_letter;
  patch.partitions = config.partitions();
  patch.numa_node.emplace();
  if (config.has_numa_node()) patch.numa_node->emplace(config.numa_node());
  patch.quotas.emplace();
  for (const auto& [client, quota] : config.quotas()) patch.quotas->emplace(client, decode_quota(quota));
  patch.default_quota = decode_quota(config.default_quota());
  if (auto refusal =
          decode_duration("ack_timeout", config.ack_timeout(), max_timeout, patch.ack_timeout.emplace()))
    return refusal;
  return decode_duration("message_ttl", config.message_ttl(), max_message_ttl, patch.message_ttl.emplace());
}

Outcome decode_update(const v1::UpdateQueueRequest& request, QueuePatch& patch) {
  QueuePatch whole;
  if (auto refusal = decode_config(request.config(), whole)) return refusal;
  patch.add_groups.assign(request.add_groups().begin(), request.add_groups().end());
  patch.remove_groups.assign(request.remove_groups().begin(), request.remove_groups().end());
  if (request.update_mask().paths().empty() && patch.add_groups.empty() && patch.remove_groups.empty())
    return invalid("update_mask is empty, and no group is added or removed: say which fields to change");

  for (const std::string& path : request.update_mask().paths()) {
    const auto* known =
        std::find_if(paths.begin(), paths.end(), [&](const Path& entry) { return entry.name == path; });
    if (known != paths.end()) {
      known->copy(whole, patch);
    } else if (!copy_entry(path, "weights.", *whole.weights, patch.some_weights) &&
               !copy_entry(path, "quotas.", *whole.quotas, patch.some_quotas)) {
      return unknown_path(path);
    }
  }
  return std::nullopt;
}

void encode(const QueueDescription& queue, v1::Queue& out) {
  out.mutable_config()->set_name(queue.name);
  if (queue.config) encode_config(*queue.config, *out.mutable_config());
  if (queue.fault) out.set_fault(queue.fault->message);
  encode(queue.name, queue.placements, *out.mutable_placements());
  const QueueStats& stats = queue.stats;
  out.set_backlog_messages(stats.totals.backlog_messages);
  out.set_backlog_bytes(stats.totals.backlog_bytes);
  out.set_in_flight_messages(stats.totals.in_flight_messages);
  out.set_consumers(stats.totals.consumers);
  for (const GroupStats& group : stats.groups) {
    v1::Group& entry = *out.add_groups();
    entry.set_name(group.name);
    entry.set_backlog_messages(group.backlog);
    entry.set_in_flight_messages(group.in_flight);
    entry.set_consumers(group.consumers);
  }
}

void encode(const std::string& queue, const GroupStats& group, v1::GroupStats& out) {
  out.set_queue(queue);
  out.set_group(group.name);
  out.set_consumers(group.consumers);
  out.set_halted_sources(group.halted_sources);
  out.set_fairness_index(group.fairness_index);
  for (const ClientStats& client : group.clients) {
    if (client.counters.received) encode_client(client, *out.add_clients());
  }
}

void encode(const std::string& queue, std::uint32_t partition, const Placement& placement,
            v1::Placement& out) {
  out.set_queue(queue);
  out.set_partition(partition);
  out.set_broker(placement.broker);
  out.set_epoch(placement.epoch);
  out.set_moving_to(placement.moving_to);
  out.set_moved_from(placement.moved_from);
  out.set_trouble(placement.trouble);
}

void encode(const std::string& queue, const std::vector<Placement>& placements,
            google::protobuf::RepeatedPtrField<v1::Placement>& out) {
  for (std::uint32_t partition = 0; partition < placements.size(); ++partition)
    encode(queue, partition, placements[partition], *out.Add());
}

QueueStats decode(const v1::Queue& queue) {
  QueueStats stats{.totals = {queue.backlog_messages(), queue.backlog_bytes(), queue.in_flight_messages(),
                              queue.consumers()}};
  for (const v1::Group& group : queue.groups())
    stats.groups.push_back(
        {group.name(), group.backlog_messages(), group.in_flight_messages(), group.consumers()});
  return stats;
}

GroupStats decode(const v1::GroupStats& group) {
  GroupStats stats{.name = group.group(),
                   .consumers = group.consumers(),
                   .halted_sources = group.halted_sources(),
                   .fairness_index = group.fairness_index()};
  for (const v1::ClientStats& client : group.clients()) stats.clients.push_back(decode_client(client));
  return stats;
}

}  // namespace fairlane::wire
