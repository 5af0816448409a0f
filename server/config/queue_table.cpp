#include "server/config/queue_table.hpp"

#include "server/config/toml_entry.hpp"

namespace fairlane::config {
namespace {

using model::Declared;

// Adds the limits that the table names to `keys`.
model::Quota read_quota(const Entry& table, std::uint32_t& keys) {
  model::Quota quota;
  keys |= Declared::quota;
  table.read({{"messages_per_second",
               [&](const Entry& value) {
                 quota.messages_per_second = value.number();
                 keys |= Declared::messages_per_second;
               }},
              {"backlog_bytes",
               [&](const Entry& value) {
                 quota.backlog_bytes = value.size();
                 keys |= Declared::backlog_bytes;
               }},
              {"in_flight_messages", [&](const Entry& value) {
                 quota.in_flight_messages = value.number();
                 keys |= Declared::in_flight_messages;
               }}});
  return quota;
}

std::uint32_t read_weight(const Entry& value, std::uint32_t& keys) {
  keys |= Declared::weight;
  return value.number();
}

template <class T>
model::ByText<T> by_client(const Entry& table, Declared& declared, T (*read)(const Entry&, std::uint32_t&)) {
  model::ByText<T> entries;
  table.for_each([&](const std::string& client, const Entry& value) {
    entries[client] = read(value, declared.keys[client]);
  });
  return entries;
}

model::QueuePatch read_queue(const std::string& name, const Entry& table) {
  model::QueuePatch queue{name};
  Declared& declared = queue.declared.emplace();
  table.read({
      {"ordering",
       [&](const Entry& value) {
         queue.ordering = value.choice<model::Ordering>({"per_source", "fifo", "relaxed"});
       }},
      {"storage",
       [&](const Entry& value) {
         queue.storage = value.choice<model::Storage>({"memory", "durable"});
       }},
      {"engine", [&](const Entry& value) { queue.engine = value.text(); }},
      {"max_bytes", [&](const Entry& value) { queue.max_bytes = value.size(); }},
      {"ack_timeout", [&](const Entry& value) { queue.ack_timeout = value.duration(model::max_timeout); }},
      {"weights", [&](const Entry& value) { queue.weights = by_client(value, declared, read_weight); }},
      {"groups", [&](const Entry& value) { queue.groups = value.texts(); }},
      {"max_attempts", [&](const Entry& value) { queue.max_attempts = value.number(); }},
      {"dead_letter_queue", [&](const Entry& value) { queue.dead_letter_queue = value.text(); }},
      {"on_max_attempts",
       [&](const Entry& value) {
         queue.on_max_attempts = value.choice<model::OnMaxAttempts>({"dead_letter", "halt"});
       }},
      {"message_ttl",
       [&](const Entry& value) { queue.message_ttl = value.duration(model::max_message_ttl); }},
      {"quotas", [&](const Entry& value) { queue.quotas = by_client(value, declared, read_quota); }},
      {"default_quota",
       [&](const Entry& value) { queue.default_quota = read_quota(value, declared.keys[""]); }},
      {"partitions", [&](const Entry& value) { queue.partitions = value.number(); }},
      {"numa_node", [&](const Entry& value) { queue.numa_node.emplace(value.number_or("any")); }},
  });
  return queue;
}

}  // namespace

absl::StatusOr<std::vector<DeclaredQueue>> read_queues(const std::string& path, const toml::node& queues) {
  std::vector<DeclaredQueue> declared;
  try {
    Entry(path, "queues", queues).for_each([&](const std::string& name, const Entry& table) {
      declared.push_back({table.origin(), read_queue(name, table)});
    });
  } catch (const Mistake& mistake) {
    return absl::InvalidArgumentError(mistake.what());
  }
  return declared;
}

}  // namespace fairlane::config
