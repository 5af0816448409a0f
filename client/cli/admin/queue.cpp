#include <fmt/format.h>

#include <algorithm>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/names.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/table.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace fairlane::cli {
namespace {

JsonObject quota_json(const Quota& quota) {
  return JsonObject()
      .number("messages_per_second", quota.messages_per_second)
      .number("backlog_bytes", quota.backlog_bytes)
      .number("in_flight_messages", quota.in_flight_messages);
}

JsonObject group_json(const GroupInfo& group) {
  return JsonObject()
      .text("name", group.name)
      .number("backlog_messages", group.backlog_messages)
      .number("in_flight_messages", group.in_flight_messages)
      .number("consumers", group.consumers);
}

JsonObject queue_json(const QueueInfo& queue) {
  const QueueConfig& config = queue.config;
  JsonObject weights;
  for (const auto& [client, weight] : config.weights) weights.number(client, weight);
  JsonObject quotas;
  for (const auto& [client, quota] : config.quotas) quotas.raw(client, quota_json(quota).str());
  std::vector<std::string> brokers;
  std::ranges::transform(queue.brokers, std::back_inserter(brokers), json_string);
  return JsonObject()
      .text("name", config.name)
      .text("ordering", name_in(ordering_names, config.ordering))
      .text("storage", name_in(storage_names, config.storage))
      .number("max_bytes", config.max_bytes)
      .seconds("ack_timeout_seconds", config.ack_timeout)
      .raw("weights", weights.str())
      .text("engine", config.engine)
      .number("max_attempts", config.max_attempts)
      .text("on_max_attempts", name_in(on_max_attempts_names, config.on_max_attempts))
      .text("dead_letter_queue", config.dead_letter_queue)
      .seconds("message_ttl_seconds", config.message_ttl)
      .raw("default_quota", quota_json(config.default_quota).str())
      .raw("quotas", quotas.str())
      .raw("numa_node", config.numa_node ? std::to_string(*config.numa_node) : "null")
      .number("partitions", config.partitions)
      .raw("brokers", fmt::format("[{}]", fmt::join(brokers, ",")))
      .number("backlog_messages", queue.backlog_messages)
      .number("backlog_bytes", queue.backlog_bytes)
      .number("in_flight_messages", queue.in_flight_messages)
      .number("consumers", queue.consumers)
      .raw("groups", json_array(queue.groups, group_json))
      .text("fault", queue.fault);
}

// Formats the value in the syntax that the flags accept.
std::string quota_text(const Quota& quota) {
  std::string text;
  if (quota.messages_per_second != 0) text += fmt::format(",rate:{}", quota.messages_per_second);
  if (quota.backlog_bytes != 0) text += ",backlog:" + format_size(quota.backlog_bytes);
  if (quota.in_flight_messages != 0) text += fmt::format(",in_flight:{}", quota.in_flight_messages);
  std::erase(text, ' ');
  return text.empty() ? "none" : text.substr(1);
}

std::vector<Row> setting_rows(const QueueConfig& config) {
  std::vector<Row> rows{{"name", config.name},
                        {"ordering", std::string(name_in(ordering_names, config.ordering))}};
  if (!config.engine.empty()) rows.push_back({"engine", config.engine});
  rows.push_back({"storage", std::string(name_in(storage_names, config.storage))});
  if (config.partitions > 1) rows.push_back({"partitions", std::to_string(config.partitions)});
  rows.push_back({"max bytes", format_size(config.max_bytes)});
  rows.push_back({"ack timeout", format_duration(config.ack_timeout)});
  if (config.max_attempts != 0) {
    rows.push_back({"max attempts", fmt::format("{}, then {}", config.max_attempts,
                                                name_in(on_max_attempts_names, config.on_max_attempts))});
  }
  if (!config.dead_letter_queue.empty()) rows.push_back({"dead-letter queue", config.dead_letter_queue});
  if (config.message_ttl.count() != 0) rows.push_back({"message ttl", format_duration(config.message_ttl)});
  if (config.numa_node) rows.push_back({"NUMA node", std::to_string(*config.numa_node)});
  for (const auto& [client, weight] : config.weights)
    rows.push_back({"weight", fmt::format("{}={}", client, weight)});
  if (config.default_quota != Quota()) rows.push_back({"default quota", quota_text(config.default_quota)});
  for (const auto& [client, quota] : config.quotas)
    rows.push_back({"quota", client + "=" + quota_text(quota)});
  return rows;
}

Exit describe(const Globals& globals, const Result<QueueInfo>& queue) {
  if (!queue.ok()) return report(queue.status());
  if (globals.json) return print(queue_json(*queue).str() + '\n');
  std::vector<Row> rows = setting_rows(queue->config);
  if (!queue->brokers.empty())
    rows.push_back({queue->brokers.size() == 1 ? "broker" : "brokers",
                    fmt::format("{}", fmt::join(queue->brokers, " "))});
  rows.push_back({"backlog", fmt::format("{} messages, {}", queue->backlog_messages,
                                         format_size(queue->backlog_bytes))});
  rows.push_back({"in flight", std::to_string(queue->in_flight_messages)});
  rows.push_back({"consumers", std::to_string(queue->consumers)});
  std::vector<Row> groups{{"GROUP", "BACKLOG", "IN FLIGHT", "CONSUMERS"}};
  for (const GroupInfo& group : queue->groups) {
    groups.push_back({group.name, std::to_string(group.backlog_messages),
                      std::to_string(group.in_flight_messages), std::to_string(group.consumers)});
  }
  return print(table(rows) + '\n' + table(groups));
}

}  // namespace

Exit create_queue(const Globals& globals, const QueueConfig& config) {
  return describe(globals, Admin(globals.connection).create_queue(config));
}

Exit update_queue(const Globals& globals, const std::string& name, const QueueUpdate& update) {
  return describe(globals, Admin(globals.connection).update_queue(name, update));
}

Exit show_queue(const Globals& globals, const std::string& name) {
  return describe(globals, Admin(globals.connection).get_queue(name));
}

Exit list_queues(const Globals& globals) {
  const Result<std::vector<QueueInfo>> queues = Admin(globals.connection).list_queues();
  if (!queues.ok()) return report(queues.status());
  if (globals.json) return print(json_array(*queues, queue_json) + '\n');
  std::vector<Row> rows{{"NAME", "ORDERING", "STORAGE", "BACKLOG", "SIZE", "IN FLIGHT", "CONSUMERS"}};
  std::string faults;
  for (const QueueInfo& queue : *queues) {
    if (!queue.fault.empty()) {
      rows.emplace_back(rows.front().size(), "-").front() = queue.config.name;
      faults += fmt::format("{} refuses service: {}\n", printable(queue.config.name), queue.fault);
      continue;
    }
    rows.push_back({queue.config.name, std::string(name_in(ordering_names, queue.config.ordering)),
                    std::string(name_in(storage_names, queue.config.storage)),
                    std::to_string(queue.backlog_messages), format_size(queue.backlog_bytes),
                    std::to_string(queue.in_flight_messages), std::to_string(queue.consumers)});
  }
  return print(table(rows) + (faults.empty() ? "" : '\n' + faults));
}

Exit delete_queue(const Globals& globals, const std::string& name) {
  if (const Status status = Admin(globals.connection).delete_queue(name); !status.ok()) return report(status);
  return print(globals.json ? R"({"deleted":)" + json_string(name) + "}\n"
                            : "deleted " + printable(name) + '\n');
}

}  // namespace fairlane::cli
