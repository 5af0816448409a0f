#include "server/storage/format/definition_record.hpp"

#include <algorithm>
#include <set>

#include <fairlane/storage/v1/records.pb.h>

#include "common/fields.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::storage {
namespace {

using v1::DefinitionRecord;

DefinitionRecord::Ordering encode_ordering(model::Ordering ordering) {
  if (ordering == model::Ordering::per_source) return DefinitionRecord::ORDERING_PER_SOURCE;
  if (ordering == model::Ordering::fifo) return DefinitionRecord::ORDERING_FIFO;
  return DefinitionRecord::ORDERING_RELAXED;
}

model::Ordering decode_ordering(DefinitionRecord::Ordering ordering) {
  if (ordering == DefinitionRecord::ORDERING_PER_SOURCE) return model::Ordering::per_source;
  if (ordering == DefinitionRecord::ORDERING_FIFO) return model::Ordering::fifo;
  return model::Ordering::relaxed;
}

void add_quota(DefinitionRecord& record, const std::string& client, const model::Quota& quota) {
  DefinitionRecord::Quota& entry = *record.add_quotas();
  entry.set_client(client);
  entry.set_messages_per_second(quota.messages_per_second);
  entry.set_backlog_bytes(quota.backlog_bytes);
  entry.set_in_flight_messages(quota.in_flight_messages);
}

// Calls visit(client) for each weight and then each quota, which is the order of `declared_masks`.
template <class Visit>
void for_each_client_entry(const model::QueueConfig& config, Visit visit) {
  for (const auto& entry : config.weights) visit(entry.first);
  for (const auto& entry : config.quotas) visit(entry.first);
}

// A client that has a weight or a quota takes only one byte here. Repeating its name would double the size of
// a large definition, which has to fit into one request to etcd.
void add_declared_keys(DefinitionRecord& record, const model::QueueConfig& config) {
  if (config.declared.keys.empty()) return;

  model::ByText<std::uint32_t> remaining = config.declared.keys;
  for_each_client_entry(config, [&](const std::string& client) {
    const auto found = remaining.find(client);
    const bool fits = found != remaining.end() && found->second != 0 && found->second <= UINT8_MAX;
    record.mutable_declared_masks()->push_back(static_cast<char>(fits ? found->second : 0));
    if (fits) remaining.erase(found);
  });
  for (const auto& [client, mask] : remaining) {
    DefinitionRecord::DeclaredKeys& entry = *record.add_declared_keys();
    entry.set_client(client);
    entry.set_mask(mask);
  }
}

// `config` must already have its weights and quotas.
model::Declared decode_declared(const DefinitionRecord& record, const model::QueueConfig& config) {
  model::Declared declared;
  declared.groups.insert(record.declared_groups().begin(), record.declared_groups().end());
  for (const auto& entry : record.declared_keys()) declared.keys.emplace(entry.client(), entry.mask());
  std::string_view masks = record.declared_masks();
  for_each_client_entry(config, [&](const std::string& client) {
    if (masks.empty()) return;
    if (masks.front() != 0) declared.keys[client] = static_cast<std::uint8_t>(masks.front());
    masks.remove_prefix(1);
  });
  return declared;
}

// If it fails, `record` holds the fields that precede the fault.
bool parse_definition(std::string_view body, DefinitionRecord& record) {
  return record.ParseFromArray(body.data(), static_cast<int>(body.size()));
}

bool has_valid_groups(const DefinitionRecord& record) {
  if (record.groups().empty()) return true;
  std::set<std::uint64_t> numbers;
  for (const auto& group : record.groups()) {
    const bool is_new = numbers.insert(group.number()).second;
    if (!is_new || group.number() >= record.next_group_number()) return false;
  }
  return numbers.size() <= model::max_groups && record.next_group_number() <= UINT32_MAX;
}

}  // namespace

std::string encode_definition(const model::QueueConfig& config, std::uint64_t salt) {
  DefinitionRecord record;
  record.set_salt(salt);
  record.set_ordering(encode_ordering(config.ordering));
  record.set_storage(config.storage == model::Storage::memory ? DefinitionRecord::STORAGE_MEMORY
                                                              : DefinitionRecord::STORAGE_DURABLE);
  record.set_max_bytes(config.max_bytes);
  record.set_ack_timeout_nanos(config.ack_timeout.count());
  record.set_engine(config.engine);
  record.set_max_attempts(config.max_attempts);
  record.set_dead_letter_queue(config.dead_letter_queue);
  record.set_halt_on_max_attempts(config.on_max_attempts == model::OnMaxAttempts::halt);
  record.set_message_ttl_nanos(config.message_ttl.count());
  record.set_creator(config.creator);

  for (const auto& [client, weight] : config.weights) {
    DefinitionRecord::Weight& entry = *record.add_weights();
    entry.set_client(client);
    entry.set_weight(weight);
  }
  for (const auto& [name, number] : config.groups) {
    DefinitionRecord::Group& entry = *record.add_groups();
    entry.set_name(name);
    entry.set_number(number);
  }
  record.set_next_group_number(config.next_group);
  if (config.default_quota != model::Quota()) add_quota(record, "", config.default_quota);
  for (const auto& [client, quota] : config.quotas) add_quota(record, client, quota);

  if (config.numa_node) record.mutable_placement()->set_numa_node(*config.numa_node);
  if (config.generation != 0) {
    record.mutable_partitioning()->set_generation(config.generation);
    record.mutable_partitioning()->set_partitions(config.partitions);
  }
  add_declared_keys(record, config);

  // The stored order has this field last, although its number is not the highest. Two messages that are
  // concatenated parse as one.
  DefinitionRecord last_field;
  for (const std::string& group : config.declared.groups) last_field.add_declared_groups(group);
  return record.SerializeAsString() + last_field.SerializeAsString();
}

model::QueueConfig decode_definition(std::string_view body, const std::string& name) {
  DefinitionRecord record;
  parse_definition(body, record);

  model::QueueConfig config{.name = name};
  config.ordering = decode_ordering(record.ordering());
  config.storage =
      record.storage() == DefinitionRecord::STORAGE_MEMORY ? model::Storage::memory : model::Storage::durable;
  config.max_bytes = record.max_bytes();
  config.ack_timeout = model::Duration(record.ack_timeout_nanos());
  config.engine = record.engine();
  config.max_attempts = record.max_attempts();
  config.dead_letter_queue = record.dead_letter_queue();
  if (record.halt_on_max_attempts()) config.on_max_attempts = model::OnMaxAttempts::halt;
  config.message_ttl = model::Duration(record.message_ttl_nanos());
  config.creator = record.creator();

  for (const auto& entry : record.weights()) config.weights.emplace(entry.client(), entry.weight());
  if (!record.groups().empty()) {
    config.groups.clear();
    for (const auto& entry : record.groups())
      config.groups.emplace(entry.name(), static_cast<model::GroupNumber>(entry.number()));
    config.next_group = static_cast<model::GroupNumber>(record.next_group_number());
  }
  for (const auto& entry : record.quotas()) {
    model::Quota& quota = entry.client().empty() ? config.default_quota : config.quotas[entry.client()];
    quota = {entry.messages_per_second(), entry.backlog_bytes(), entry.in_flight_messages()};
  }

  if (record.has_placement()) config.numa_node = record.placement().numa_node();
  if (record.has_partitioning()) {
    config.generation = record.partitioning().generation();
    config.partitions =
        std::clamp<std::uint32_t>(record.partitioning().partitions(), 1, model::max_partitions);
  }
  config.declared = decode_declared(record, config);
  return config;
}

std::uint64_t salt_of_definition(std::string_view body) {
  return wire::Fields(body).number(DefinitionRecord::kSaltFieldNumber);
}

bool is_valid_definition(std::string_view body) {
  const auto at_most = [](std::uint64_t nanoseconds, model::Duration limit) {
    return nanoseconds <= static_cast<std::uint64_t>(limit.count());
  };
  DefinitionRecord record;
  return parse_definition(body, record) && at_most(record.ack_timeout_nanos(), model::max_timeout) &&
         at_most(record.message_ttl_nanos(), model::max_message_ttl) && has_valid_groups(record);
}

}  // namespace fairlane::storage
