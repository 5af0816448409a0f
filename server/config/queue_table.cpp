#include "server/config/queue_table.hpp"

#include "server/config/toml_entry.hpp"

namespace fairlane::config {
namespace {

core::Quota read_quota(const Entry& table) {
  core::Quota quota;
  table.read(
      {{"messages_per_second", [&](const Entry& value) { quota.messages_per_second = value.number(); }},
       {"backlog_bytes", [&](const Entry& value) { quota.backlog_bytes = value.size(); }},
       {"in_flight_messages", [&](const Entry& value) { quota.in_flight_messages = value.number(); }}});
  return quota;
}

template <class Read>
auto by_client(const Entry& table, Read read) {
  core::ByText<std::invoke_result_t<Read, Entry>> entries;
  table.for_each(
      [&](const std::string& client, const Entry& value) { entries[client] = std::invoke(read, value); });
  return entries;
}

core::QueuePatch read_queue(const std::string& name, const Entry& table) {
  core::QueuePatch queue{name};
  table.read({
      {"ordering",
       [&](const Entry& value) {
         queue.ordering = value.choice<core::Ordering>({"per_source", "fifo", "relaxed"});
       }},
      {"storage",
       [&](const Entry& value) {
         queue.storage = value.choice<core::Storage>({"memory", "durable"});
       }},
      {"engine", [&](const Entry& value) { queue.engine = value.text(); }},
      {"max_bytes", [&](const Entry& value) { queue.max_bytes = value.size(); }},
      {"ack_timeout", [&](const Entry& value) { queue.ack_timeout = value.duration(core::max_timeout); }},
      {"weights", [&](const Entry& value) { queue.weights = by_client(value, &Entry::number); }},
      {"groups", [&](const Entry& value) { queue.groups = value.texts(); }},
      {"max_attempts", [&](const Entry& value) { queue.max_attempts = value.number(); }},
      {"dead_letter_queue", [&](const Entry& value) { queue.dead_letter_queue = value.text(); }},
      {"on_max_attempts",
       [&](const Entry& value) {
         queue.on_max_attempts = value.choice<core::OnMaxAttempts>({"dead_letter", "halt"});
       }},
      {"message_ttl", [&](const Entry& value) { queue.message_ttl = value.duration(core::max_message_ttl); }},
      {"quotas", [&](const Entry& value) { queue.quotas = by_client(value, read_quota); }},
      {"default_quota", [&](const Entry& value) { queue.default_quota = read_quota(value); }},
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
