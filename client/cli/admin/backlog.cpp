// `peek`, `purge`, `resume` and `redrive`.
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <future>

#include "client/cli/base/commands.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/progress.hpp"
#include "client/cli/format/table.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

constexpr std::size_t excerpt_bytes = 60;

std::string excerpt(const std::string& payload) {
  if (payload.size() <= excerpt_bytes) return payload;
  // Not in the middle of a UTF-8 character, which has at most three bytes after its first.
  std::size_t end = excerpt_bytes;
  while (end > excerpt_bytes - 3 && (static_cast<unsigned char>(payload[end]) & 0xC0) == 0x80) --end;
  return fmt::format("{}... ({})", payload.substr(0, end), counted(payload.size(), "byte"));
}

class PeekTable {
 public:
  void add(const StoredMessage& message) {
    const auto age =
        std::chrono::floor<std::chrono::milliseconds>(now_ - std::min(now_, message.publish_time));
    const auto reason = message.headers.find("fairlane-dead-reason");
    has_reasons_ |= reason != message.headers.end();
    rows_.push_back({std::to_string(message.id), message.client, message.source, format_age(age),
                     std::to_string(message.attempt), reason == message.headers.end() ? "" : reason->second,
                     excerpt(message.payload)});
  }

  std::string finish() && {
    if (rows_.size() == 1) return "No unacked messages.\n";
    if (!has_reasons_) {
      for (Row& row : rows_) row.erase(row.end() - 2);
    }
    return table(rows_);
  }

 private:
  const std::chrono::system_clock::time_point now_ = std::chrono::system_clock::now();
  std::vector<Row> rows_{{"ID", "CLIENT", "SOURCE", "AGE", "ATTEMPT", "DEAD BECAUSE", "PAYLOAD"}};
  bool has_reasons_ = false;
};

// The broker tells only at the end how many it moved, so a terminal is shown how the backlog falls.
Result<std::uint64_t> redrive_with_progress(Admin& admin, const RedriveCommand& options) {
  if (isatty(STDERR_FILENO) == 0) return admin.redrive(options.scope, options.how);
  const auto backlog = [&]() -> std::optional<std::uint64_t> {
    const Result<QueueInfo> queue = admin.get_queue(options.scope.queue);
    return queue.ok() ? std::optional(queue->backlog_messages) : std::nullopt;
  };
  const Result<QueueInfo> before = admin.get_queue(options.scope.queue);
  if (!before.ok()) return before.status();
  Progress progress("moved");
  auto moved = std::async(std::launch::async, [&] { return admin.redrive(options.scope, options.how); });
  while (moved.wait_for(std::chrono::milliseconds(500)) != std::future_status::ready) {
    if (const auto left = backlog(); left && *left <= before->backlog_messages) {
      progress.show(before->backlog_messages - *left);
    }
  }
  return moved.get();
}

Exit print_count(const Globals& globals, const std::string& verb, const Result<std::uint64_t>& count) {
  if (!count.ok()) return report(count.status());
  if (globals.json) return print(JsonObject().number(verb + "_messages", *count).str() + '\n');
  return print(fmt::format("{} {}\n", verb, counted(*count, "message")));
}

}  // namespace

Exit check_scope(const Scope& scope) {
  if (scope.source.empty() || !scope.client.empty()) return Exit::ok;
  return fail(Exit::invalid, "--source needs --of-client, as each client has sources of its own");
}

Exit peek(const Globals& globals, const PeekCommand& options) {
  if (const Exit invalid = check_scope(options.scope); invalid != Exit::ok) return invalid;
  Admin admin(globals.connection);
  std::uint64_t left = options.limit.most();
  if (options.limit.all) {
    // Publishers could otherwise keep it going for ever.
    const Result<QueueInfo> queue = admin.get_queue(options.scope.queue);
    if (!queue.ok()) return report(queue.status());
    left = queue->backlog_messages;
  }
  PeekTable rows;
  std::uint64_t last_id = options.after_id;
  // A short answer may only mean large messages. One more than is wanted tells that more follow.
  for (bool more = false; !more;) {
    const auto size = static_cast<std::uint32_t>(std::min(left + 1, largest_page));
    const auto messages = admin.peek(options.scope, {size, last_id});
    if (!messages.ok()) return report(messages.status());
    if (messages->empty()) return globals.json ? Exit::ok : print(std::move(rows).finish());
    std::string lines;
    for (const StoredMessage& message : *messages) {
      more = left == 0;
      if (more) break;
      --left;
      last_id = message.id;
      if (globals.json) {
        append_json(lines, message);
        lines += '\n';
      } else {
        rows.add(message);
      }
    }
    if (const Exit failed = print(lines); failed != Exit::ok) return failed;
  }
  if (globals.json) return Exit::ok;
  return print(std::move(rows).finish() + fmt::format("There are more; --after {} shows the next{}.\n",
                                                      last_id,
                                                      options.limit.all ? "" : ", and --all the rest"));
}

Exit purge(const Globals& globals, const PurgeCommand& options) {
  if (const Exit invalid = check_scope(options.scope); invalid != Exit::ok) return invalid;
  if (options.all_clients != options.scope.client.empty()) {
    return fail(
        Exit::invalid,
        "say whose messages to drop, with either --of-client NAME or --all-clients; nothing was purged");
  }
  return print_count(globals, "purged", Admin(globals.connection).purge(options.scope));
}

Exit resume(const Globals& globals, const ResumeCommand& options) {
  const Scope& scope = options.scope;
  if (const Status status = Admin(globals.connection).resume_source(scope, options.how); !status.ok()) {
    return report(status);
  }
  if (globals.json) {
    return print(JsonObject().text("resumed", scope.source).text("client", scope.client).str() + '\n');
  }
  return print(fmt::format("resumed {} of {}{}\n", printable(scope.source), printable(scope.client),
                           options.how.skip ? ", past the message that failed" : ""));
}

Exit redrive(const Globals& globals, const RedriveCommand& options) {
  if (const Exit invalid = check_scope(options.scope); invalid != Exit::ok) return invalid;
  const bool one_client = !options.scope.client.empty();
  if (options.all_clients && one_client)
    return fail(Exit::invalid, "give either --of-client NAME or --all-clients; nothing was moved");
  if (!options.all_clients && !one_client && globals.client_follows_command) {
    return fail(Exit::invalid,
                "--client says who is calling, and selects no messages: add either --of-client NAME or "
                "--all-clients; nothing was moved");
  }
  Admin admin(globals.connection);
  return print_count(globals, "moved", redrive_with_progress(admin, options));
}

}  // namespace fairlane::cli
