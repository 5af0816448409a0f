#include <memory>

#include "client/cli/base/names.hpp"
#include "client/cli/flags/flags.hpp"
#include "common/units.hpp"

namespace fairlane::cli {
namespace {

using Value = const std::string&;

constexpr const char* every_group = "Only this group; default each one";
constexpr const char* usual_group = "Default the queue's only group, or else \"default\"";

Flag name_flag(std::string flag, std::string help, std::string& name, bool required = false) {
  return {std::move(flag), "NAME", std::move(help), [&name](Value text) { name = read_name(text); },
          required};
}

Flag switch_flag(std::string flag, std::string help, bool& given) {
  return {std::move(flag), "", std::move(help), [&given](Value) { given = true; }};
}

// `flags_for` makes the flags that fill the options.
template <typename Options, typename FlagsFor>
Command command_of(std::string name, std::string help, Exit (*run)(const Globals&, const Options&),
                   FlagsFor flags_for) {
  const auto options = std::make_shared<Options>();
  return {std::move(name), std::move(help), flags_for(*options),
          [options, run](const Globals& globals) { return run(globals, *options); }};
}

std::vector<Flag> operator+(std::vector<Flag> flags, const std::vector<Flag>& more) {
  flags.insert(flags.end(), more.begin(), more.end());
  return flags;
}

// --client is taken: it says who is calling.
std::vector<Flag> client_scope(Scope& scope, const char* group_help) {
  return {queue_argument(scope.queue), name_flag("--group", group_help, scope.group),
          name_flag("--of-client", "Only this client's", scope.client)};
}

std::vector<Flag> source_scope(Scope& scope, const char* group_help) {
  return client_scope(scope, group_help) +
         std::vector{name_flag("--source", "Only this source of that client", scope.source)};
}

std::vector<Flag> limit_flags(Limit& limit) {
  return {{"--limit", "N", fmt::format("Show at most N; default {}", limit.count),
           [&limit](Value text) { limit.count = read_number<std::uint64_t>(text, 1, INT64_MAX); }},
          switch_flag("--all", "Show all, whatever the limit", limit.all)};
}

Flag sort_flag(ListOrder& order) {
  return {"--sort", "backlog|oldest|name", fmt::format("Default {}", name_in(order_names, order)),
          [&order](Value text) { order = read_choice(order_names, text); }};
}

std::vector<Flag> clients_flags(ListOptions& options) {
  options.order = ListOrder::largest_backlog;
  return client_scope(options.scope, every_group) + std::vector{sort_flag(options.order)} +
         limit_flags(options.limit);
}

std::vector<Flag> sources_flags(ListOptions& options) {
  options.order = ListOrder::oldest_message;
  return source_scope(options.scope, every_group) +
         std::vector<Flag>{
             {"--state", "STATE", "Only those in this state, such as halted; a wrong one lists them",
              [&](Value text) { options.state = read_choice(source_state_names, text); }},
             sort_flag(options.order)} +
         limit_flags(options.limit);
}

std::vector<Flag> consumers_flags(ListOptions& options) {
  return std::vector{queue_argument(options.scope.queue),
                     name_flag("--group", every_group, options.scope.group)} +
         limit_flags(options.limit);
}

std::vector<Flag> peek_flags(PeekCommand& options) {
  return source_scope(options.scope, usual_group) +
         std::vector<Flag>{
             {"--after", "ID", "Only messages with a higher id",
              [&](Value text) { options.after_id = read_number<std::uint64_t>(text, 0, UINT64_MAX); }}} +
         limit_flags(options.limit);
}

std::vector<Flag> purge_flags(PurgeCommand& options) {
  return source_scope(options.scope, every_group) +
         std::vector{
             switch_flag("--all-clients", "Every client's; needed without --of-client", options.all_clients)};
}

std::vector<Flag> resume_flags(ResumeCommand& options) {
  return {queue_argument(options.scope.queue), name_flag("--group", usual_group, options.scope.group),
          name_flag("--of-client", "The source's client", options.scope.client, true),
          name_flag("--source", "The halted source", options.scope.source, true),
          switch_flag("--skip", "Dead-letter the message, or drop it if the queue has no dead-letter queue",
                      options.how.skip)};
}

std::vector<Flag> redrive_flags(RedriveCommand& options) {
  return source_scope(options.scope, usual_group) +
         std::vector<Flag>{
             {"--count", "N", "Only the oldest N; default all",
              [&](Value text) { options.how.max_messages = read_number<std::uint64_t>(text, 1, INT64_MAX); }},
             name_flag("--to-queue", "Send them to every group of this queue instead", options.how.to_queue),
             switch_flag("--all-clients", "Every client's, which is the default; needed beside --client",
                         options.all_clients)};
}

std::vector<Flag> pull_flags(PullCommand& options) {
  return {queue_argument(options.queue),
          name_flag("--group", "Default \"default\"", options.how.group),
          {"--count", "N", "At most N messages; default 1",
           [&](Value text) { options.how.max_messages = read_number<std::uint32_t>(text, 1, UINT32_MAX); }},
          {"--wait", "DURATION", "How long to wait while there is none, up to 10m; default 0",
           [&](Value text) { options.how.wait = checked(parse_duration(text)); }}};
}

std::vector<Flag> ack_flags(SettleCommand& options) {
  const auto read_handle = [&](Value text) {
    const std::size_t colon = text.rfind(':');
    if (colon == 0 || colon == std::string::npos) {
      throw BadValue{quote(text) + " is not a handle that `fairlane pull` printed"};
    }
    options.tags[text.substr(0, colon)].insert(
        read_number<std::uint64_t>(std::string_view(text).substr(colon + 1), 1, INT64_MAX));
  };
  return {queue_argument(options.queue),
          {"HANDLE", "...", "As `fairlane pull` printed it", read_handle, true}};
}

std::vector<Flag> nack_flags(SettleCommand& options) {
  return ack_flags(options) +
         std::vector<Flag>{{"--reason", "TEXT", "Why it failed, for `sources` and the dead letter",
                            [&](Value text) { options.reason = text; }},
                           {"--retry-after", "DURATION", "Default the queue's backoff",
                            [&](Value text) { options.retry_after = checked(parse_duration(text)); }}};
}

std::vector<Flag> top_flags(TopOptions& options) {
  const auto read_interval = [&](Value text) {
    options.interval = checked(parse_duration(text));
    if (options.interval < std::chrono::milliseconds(100) || options.interval > std::chrono::hours(1))
      throw BadValue{"it must be from 100ms to 1h"};
  };
  return {{"QUEUE", "", "Only this queue", [&](Value text) { options.queue = read_name(text); }},
          {"--interval", "DURATION", "Between updates; default 1s", read_interval},
          {"--count", "N", "Print N updates and end; default 1, but on a terminal a live view",
           [&](Value text) { options.count = read_number<std::uint64_t>(text, 1, INT64_MAX); }},
          {"--sort", "backlog|rate|wait|name", "Default backlog",
           [&](Value text) { options.order = read_choice(top_order_names, text); }}};
}

}  // namespace

std::vector<Command> message_commands() {
  return {
      command_of("pull", "Take messages, and print each with a handle to ack or nack it by", pull,
                 pull_flags),
      command_of("ack", "Ack pulled messages", ack, ack_flags),
      command_of("nack", "Give pulled messages back as failed", nack, nack_flags),
      command_of("top", "Watch queues and clients: rate, backlog, wait, and share against due share", top,
                 top_flags),
      command_of("clients", "Who is flooding? List the clients, largest backlog first", list_clients,
                 clients_flags),
      command_of("sources", "Which source is stuck, and on whom? List the sources, oldest first",
                 list_sources, sources_flags),
      command_of("consumers", "Why are my workers idle? List the consumers, and say why", list_consumers,
                 consumers_flags),
      command_of("peek", "Show the oldest unacked messages, and change nothing", peek, peek_flags),
      command_of("purge", "Drop the unacked messages of a source, a client or a queue", purge, purge_flags),
      command_of("resume", "Let a halted source go on", resume, resume_flags),
      command_of("redrive", "Send the messages of a dead-letter queue back, in order", redrive,
                 redrive_flags)};
}

}  // namespace fairlane::cli
