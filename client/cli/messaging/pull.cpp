// `pull`, `ack` and `nack`. A handle is RECEIPT:TAG, so that a script has one word to carry for a message.
#include <fmt/core.h>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/queue_creation_notice.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/table.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

// Makes one call for each receipt, and adds up the answers.
Result<Settled> settle_each(const Globals& globals, const SettleCommand& options,
                            const std::function<void(Settlement&, std::uint64_t tag)>& add) {
  Puller puller(globals.connection, options.queue);
  Settled total;
  for (const auto& [receipt, tags] : options.tags) {
    Settlement settlement;
    for (const std::uint64_t tag : tags) add(settlement, tag);
    const Result<Settled> settled = puller.settle(receipt, settlement);
    if (!settled.ok()) return settled.status();
    total.acked_messages += settled->acked_messages;
    total.held_messages += settled->held_messages;
  }
  return total;
}

Exit print_settled(const Globals& globals, const Result<Settled>& settled) {
  if (!settled.ok() || !globals.json) return report(settled.status());
  return print(JsonObject()
                   .number("acked_messages", settled->acked_messages)
                   .number("held_messages", settled->held_messages)
                   .str() +
               '\n');
}

}  // namespace

Exit pull(const Globals& globals, const PullCommand& options) {
  QueueCreationNotice missing(globals.connection, options.queue);
  const Result<Pulled> pulled = Puller(globals.connection, options.queue).pull(options.how);
  if (!pulled.ok()) return report(pulled.status());
  missing.print_if_created();
  std::string lines;
  for (const StoredMessage& message : pulled->messages) {
    const std::string handle = fmt::format("{}:{}", pulled->receipt, message.tag);
    if (globals.json) {
      append_json(lines, message);
      lines.back() = ',';
      lines += fmt::format("\"handle\":{}}}\n", json_string(handle));
    } else {
      // Escaped in a pipe too, or a payload with a newline could pose as another message's line.
      lines += fmt::format("{}\t{}\n", printable(handle), printable(message.payload));
    }
  }
  return print(lines);
}

Exit ack(const Globals& globals, const SettleCommand& options) {
  std::uint64_t given = 0;
  const Result<Settled> settled =
      settle_each(globals, options, [&](Settlement& settlement, std::uint64_t tag) {
        settlement.acks.push_back(tag);
        ++given;
      });
  if (const Exit failed = print_settled(globals, settled); failed != Exit::ok) return failed;
  if (settled->acked_messages == given) return Exit::ok;
  return fail(Exit::refused,
              fmt::format("{} of {} had no effect, so a message may come again: it had timed out "
                          "or been settled, or was pulled by another --client",
                          given - settled->acked_messages, counted(given, "ack")));
}

Exit nack(const Globals& globals, const SettleCommand& options) {
  return print_settled(globals, settle_each(globals, options, [&](Settlement& settlement, std::uint64_t tag) {
                         settlement.nacks.push_back({tag, options.reason, options.retry_after});
                       }));
}

}  // namespace fairlane::cli
