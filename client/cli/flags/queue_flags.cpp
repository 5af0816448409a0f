#include <memory>

#include "client/cli/base/names.hpp"
#include "client/cli/flags/flags.hpp"
#include "common/units.hpp"

namespace fairlane::cli {
namespace {

// "rate:100,backlog:64MiB,in_flight:8", any part of that, or "none".
Quota read_quota(std::string_view text) {
  Quota quota;
  if (text == "none") return quota;
  for (std::size_t begin = 0, end = 0; end != std::string_view::npos; begin = end + 1) {
    end = text.find(',', begin);
    const std::string_view limit = text.substr(begin, end - begin);
    const std::string_view value = limit.substr(limit.find(':') + 1);
    if (limit.starts_with("rate:")) {
      quota.messages_per_second = read_number<std::uint64_t>(value, 0, INT64_MAX);
    } else if (limit.starts_with("backlog:")) {
      quota.backlog_bytes = checked(parse_size(value));
    } else if (limit.starts_with("in_flight:")) {
      quota.in_flight_messages = read_number<std::uint32_t>(value, 0, UINT32_MAX);
    } else {
      throw BadValue{quote(limit) + " is not rate:N, backlog:SIZE or in_flight:N"};
    }
  }
  return quota;
}

// What a QueueConfig and a QueueUpdate have in common. A client's name may contain '='.
template <typename Settings>
void add_settings(std::vector<Flag>& flags, Settings& to) {
  using Text = const std::string&;
  flags.insert(
      flags.end(),
      {{"--max-bytes", "SIZE", "The largest backlog, such as 64MiB",
        [&to](Text text) { to.max_bytes = positive(checked(parse_size(text))); }},
       {"--ack-timeout", "DURATION", "How long a consumer may hold a message, such as 30s",
        [&to](Text text) { to.ack_timeout = positive(checked(parse_duration(text))); }},
       {"--max-attempts", "N", "Give up on a message after N failures; 0 retries for ever",
        [&to](Text text) { to.max_attempts = read_number<std::uint32_t>(text, 0, UINT32_MAX); }},
       {"--on-max-attempts", "dead_letter|halt",
        "Move that message to the dead-letter queue, or halt its source",
        [&to](Text text) { to.on_max_attempts = read_choice(on_max_attempts_names, text); }},
       {"--dead-letter-queue", "QUEUE", "Created unless it exists; '' means none",
        [&to](Text text) { to.dead_letter_queue = text; }},
       {"--message-ttl", "DURATION", "Drop unacked messages at this age; 0 means never",
        [&to](Text text) { to.message_ttl = checked(parse_duration(text)); }},
       {"--numa-node", "N|any", "The node that serves it; a change applies from the broker's next start",
        [&to](Text text) {
          to.numa_node =
              text == "any" ? std::nullopt : std::optional(read_number<std::uint32_t>(text, 0, UINT32_MAX));
        }},
       {"--weight", "CLIENT=N", "A client's relative share, which is otherwise 1; may be repeated",
        [&to](Text text) {
          const auto [client, weight] = read_pair(text, text.rfind('='));
          to.weights[client] = read_number<std::uint32_t>(weight, 1, UINT32_MAX);
        }},
       {"--default-quota", "LIMITS", "For each client: any of rate:100,backlog:64MiB,in_flight:8, or none",
        [&to](Text text) { to.default_quota = read_quota(text); }},
       {"--quota", "CLIENT=LIMITS", "A client's own quota, in place of the whole default; may be repeated",
        [&to](Text text) {
          const auto [client, limits] = read_pair(text, text.rfind('='));
          to.quotas[client] = read_quota(limits);
        }}});
}

Command create_command() {
  const auto owner = std::make_shared<QueueConfig>();
  QueueConfig& config = *owner;
  Command command{
      "create",
      "Create a queue; repeating it with the same settings succeeds",
      {queue_argument(config.name),
       {"--ordering", "per_source|fifo|relaxed", "Default per_source",
        [&](const std::string& text) { config.ordering = read_choice(ordering_names, text); }},
       {"--engine", "NAME", "The algorithm behind a fifo or relaxed queue; a wrong name lists them",
        [&](const std::string& text) { config.engine = text; }},
       {"--storage", "memory|durable", "Default the broker's",
        [&](const std::string& text) { config.storage = read_choice(storage_names, text); }},
       {"--partitions", "N", "Spread its sources over N partitions, on shards or brokers; default 1",
        [&](const std::string& text) {
          config.partitions = read_number<std::uint32_t>(text, 1, UINT32_MAX);
        }},
       {"--group", "NAME", "A group that receives every message; may be repeated; default just \"default\"",
        [&](const std::string& text) { config.groups.push_back(read_name(text)); }}},
      [owner](const Globals& globals) { return create_queue(globals, *owner); }};
  add_settings(command.flags, config);
  return command;
}

Command update_command() {
  const auto name = std::make_shared<std::string>();
  const auto owner = std::make_shared<QueueUpdate>();
  QueueUpdate& update = *owner;
  const auto changed = std::make_shared<bool>(false);
  std::vector<Flag> flags{
      {"--add-group", "NAME", "It starts with what is published afterwards; may be repeated",
       [&](const std::string& text) { update.add_groups.push_back(read_name(text)); }},
      {"--remove-group", "NAME", "It loses its backlog and its consumers; may be repeated",
       [&](const std::string& text) { update.remove_groups.push_back(read_name(text)); }}};
  add_settings(flags, update);
  flags.push_back({"--remove-weight", "CLIENT", "Back to 1; may be repeated",
                   [&](const std::string& text) { update.weights[read_name(text)] = std::nullopt; }});
  flags.push_back({"--remove-quota", "CLIENT", "Back to the default quota; may be repeated",
                   [&](const std::string& text) { update.quotas[read_name(text)] = std::nullopt; }});
  for (const char* fixed : {"--ordering", "--engine", "--storage", "--partitions"}) {
    flags.push_back({fixed, "VALUE", "", [](const std::string&) {
                       throw BadValue{"it is fixed when a queue is created, so create another queue"};
                     }});
  }
  for (Flag& flag : flags) {
    flag.read = [changed, read = flag.read](const std::string& text) {
      *changed = true;
      read(text);
    };
  }
  flags.push_back(queue_argument(*name));
  return {"update", "Change the settings given, all or none, while the queue runs", std::move(flags),
          [name, owner, changed](const Globals& globals) {
            if (*changed) return update_queue(globals, *name, *owner);
            return fail(Exit::invalid, "no setting is given; see `fairlane queue update --help`");
          }};
}

Command named_queue_command(std::string name, std::string help,
                            Exit (*run)(const Globals&, const std::string&), std::string alias = {}) {
  const auto queue = std::make_shared<std::string>();
  return {std::move(name),
          std::move(help),
          {queue_argument(*queue)},
          [queue, run](const Globals& globals) { return run(globals, *queue); },
          std::move(alias)};
}

}  // namespace

std::vector<Command> queue_commands() {
  return {create_command(),
          update_command(),
          {"list", "List the queues", {}, list_queues},
          named_queue_command("show", "Show a queue's settings, backlog and groups", show_queue, "get"),
          named_queue_command("delete", "Delete a queue with its messages", delete_queue)};
}

}  // namespace fairlane::cli
