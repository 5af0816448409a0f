#include "server/storage/format/definition_record.hpp"

#include <algorithm>

#include "common/fields.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::storage {
namespace {

enum : std::uint32_t {
  salt_field = 1,
  ordering_field,
  storage_field,
  max_bytes_field,
  ack_timeout_field,
  weight_field,
  engine_field,
  groups_field,
  next_group_field,
  max_attempts_field,
  dead_letter_queue_field,
  halts_field,
  message_ttl_field,
  quota_field,
  creator_field,
  placement_field,
  cluster_field,
  declared_keys_field,
  declared_group_field,
  declared_entries_field,
};

void put_quota(std::string& body, std::string_view client, const model::Quota& quota) {
  std::string entry;
  wire::put(entry, 1, client);
  wire::put(entry, 2, quota.messages_per_second);
  wire::put(entry, 3, quota.backlog_bytes);
  wire::put(entry, 4, quota.in_flight_messages);
  wire::put(body, quota_field, entry);
}

void put_entries(std::string& body, std::uint32_t field, const model::ByText<std::uint32_t>& entries) {
  for (const auto& [name, number] : entries) {
    std::string entry;
    wire::put(entry, 1, name);
    wire::put(entry, 2, number);
    wire::put(body, field, entry);
  }
}

model::ByText<std::uint32_t> read_entries(std::string_view body, std::uint32_t field) {
  model::ByText<std::uint32_t> entries;
  wire::for_each_entry(body, field, [&](std::string_view entry) {
    const wire::Fields fields(entry);
    entries.emplace(fields.bytes(1), static_cast<std::uint32_t>(fields.number(2)));
  });
  return entries;
}

// Calls visit(client) for each weight and then each quota, in the order in which they are stored.
template <class Visit>
void for_each_client_entry(const model::QueueConfig& config, Visit visit) {
  for (const auto& entry : config.weights) visit(entry.first);
  for (const auto& entry : config.quotas) visit(entry.first);
}

// A client that has an entry takes a byte here. Its name a second time would double a large definition, which
// has to fit into one request to etcd.
void put_declared_keys(std::string& body, const model::QueueConfig& config) {
  if (config.declared.keys.empty()) return;
  model::ByText<std::uint32_t> rest = config.declared.keys;
  std::string sums;
  for_each_client_entry(config, [&](const std::string& client) {
    const auto found = rest.find(client);
    const bool fits = found != rest.end() && found->second != 0 && found->second <= UINT8_MAX;
    sums += static_cast<char>(fits ? found->second : 0);
    if (fits) rest.erase(found);
  });
  put_entries(body, declared_keys_field, rest);
  wire::put(body, declared_entries_field, sums);
}

// After the weights and the quotas.
void read_declared_keys(std::string_view body, model::QueueConfig& config) {
  config.declared.keys = read_entries(body, declared_keys_field);
  std::string_view sums;
  wire::for_each_entry(body, declared_entries_field, [&](std::string_view bytes) { sums = bytes; });
  for_each_client_entry(config, [&](const std::string& client) {
    if (sums.empty()) return;
    if (sums.front() != 0) config.declared.keys[client] = static_cast<std::uint8_t>(sums.front());
    sums.remove_prefix(1);
  });
}

}  // namespace

// The numbers are those of broker.proto.
std::string encode_definition(const model::QueueConfig& config, std::uint64_t salt) {
  std::string body;
  wire::put(body, salt_field, salt);
  wire::put(body, ordering_field,
            config.ordering == model::Ordering::per_source ? 1
            : config.ordering == model::Ordering::fifo     ? 2
                                                           : 3);
  wire::put(body, storage_field, config.storage == model::Storage::memory ? 1 : 2);
  wire::put(body, max_bytes_field, config.max_bytes);
  wire::put(body, ack_timeout_field, config.ack_timeout.count());
  put_entries(body, weight_field, config.weights);
  wire::put(body, engine_field, config.engine);
  put_entries(body, groups_field, config.groups);
  wire::put(body, next_group_field, config.next_group);
  wire::put(body, max_attempts_field, config.max_attempts);
  wire::put(body, dead_letter_queue_field, config.dead_letter_queue);
  wire::put(body, halts_field, config.on_max_attempts == model::OnMaxAttempts::halt ? 1 : 0);
  wire::put(body, message_ttl_field, config.message_ttl.count());
  if (config.default_quota != model::Quota()) put_quota(body, "", config.default_quota);
  for (const auto& [client, quota] : config.quotas) put_quota(body, client, quota);
  wire::put(body, creator_field, config.creator);
  if (config.numa_node) {
    std::string placement;
    wire::put(placement, 1, *config.numa_node);
    wire::put(body, placement_field, placement);
  }
  if (config.generation != 0) {
    std::string cluster;
    wire::put(cluster, 1, config.generation);
    wire::put(cluster, 2, config.partitions);
    wire::put(body, cluster_field, cluster);
  }
  put_declared_keys(body, config);
  for (const std::string& group : config.declared.groups) wire::put(body, declared_group_field, group);
  return body;
}

model::QueueConfig decode_definition(std::string_view body, const std::string& name) {
  const wire::Fields fields(body);
  const std::uint64_t ordering = fields.number(ordering_field);
  model::QueueConfig config{
      .name = name,
      .ordering = ordering == 1   ? model::Ordering::per_source
                  : ordering == 2 ? model::Ordering::fifo
                                  : model::Ordering::relaxed,
      .storage = fields.number(storage_field) == 1 ? model::Storage::memory : model::Storage::durable,
      .max_bytes = fields.number(max_bytes_field),
      .ack_timeout = model::Duration(fields.number(ack_timeout_field)),
      .engine = std::string(fields.bytes(engine_field))};
  config.weights = read_entries(body, weight_field);
  if (auto groups = read_entries(body, groups_field); !groups.empty()) {
    config.groups = std::move(groups);
    config.next_group = static_cast<model::GroupNumber>(fields.number(next_group_field));
  }
  config.max_attempts = static_cast<std::uint32_t>(fields.number(max_attempts_field));
  config.dead_letter_queue = fields.bytes(dead_letter_queue_field);
  if (fields.number(halts_field) != 0) config.on_max_attempts = model::OnMaxAttempts::halt;
  config.message_ttl = model::Duration(fields.number(message_ttl_field));
  config.creator = fields.bytes(creator_field);
  wire::for_each_entry(body, placement_field, [&](std::string_view placement) {
    config.numa_node = static_cast<std::uint32_t>(wire::Fields(placement).number(1));
  });
  wire::for_each_entry(body, cluster_field, [&](std::string_view entry) {
    const wire::Fields cluster(entry);
    config.generation = cluster.number(1);
    config.partitions =
        static_cast<std::uint32_t>(std::clamp<std::uint64_t>(cluster.number(2), 1, model::max_partitions));
  });
  wire::for_each_entry(body, quota_field, [&](std::string_view entry) {
    const wire::Fields quota(entry);
    (quota.bytes(1).empty() ? config.default_quota : config.quotas[std::string(quota.bytes(1))]) = {
        quota.number(2), quota.number(3), static_cast<std::uint32_t>(quota.number(4))};
  });
  read_declared_keys(body, config);
  wire::for_each_entry(body, declared_group_field,
                       [&](std::string_view group) { config.declared.groups.emplace(group); });
  return config;
}

std::uint64_t salt_of_definition(std::string_view body) { return wire::Fields(body).number(salt_field); }

}  // namespace fairlane::storage
