// `clients`, `sources` and `consumers`.
#include <fmt/core.h>

#include <algorithm>

#include "client/cli/admin/diagnosis.hpp"
#include "client/cli/base/commands.hpp"
#include "client/cli/base/names.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/progress.hpp"
#include "client/cli/format/table.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace fairlane::cli {
namespace {

// Joins pages until there are `most` entries. What else the first page says is kept.
template <typename PageType, typename Fetch>
Result<PageType> fetch_pages(std::uint64_t most, Fetch fetch) {
  PageType all;
  do {
    const auto size = static_cast<std::uint32_t>(std::min(most - all.entries.size(), largest_page));
    const Result<PageType> page = fetch(PageOptions{size, all.next_token});
    if (!page.ok()) return page.status();
    if (all.next_token.empty()) {
      all = *page;
    } else {
      all.entries.insert(all.entries.end(), page->entries.begin(), page->entries.end());
      all.next_token = page->next_token;
    }
  } while (!all.next_token.empty() && all.entries.size() < most);
  return all;
}

// The group that a listing has got to.
struct Listed {
  Admin& admin;
  Scope scope;
  Ordering ordering;
  std::uint64_t backlog_messages;
};

// What is wrong may be in any group, so each is shown unless one is named.
Exit list_groups(const Globals& globals, const Scope& scope,
                 const std::function<Result<std::string>(const Listed&)>& describe) {
  if (const Exit invalid = check_scope(scope); invalid != Exit::ok) return invalid;
  Admin admin(globals.connection);
  const Result<QueueInfo> queue = admin.get_queue(scope.queue);
  if (!queue.ok()) return report(queue.status());
  std::vector<GroupInfo> groups = queue->groups;
  if (!scope.group.empty())
    std::erase_if(groups, [&](const GroupInfo& group) { return group.name != scope.group; });
  // The broker says what is wrong with the name.
  if (groups.empty()) groups.push_back({scope.group});

  std::string out;
  for (const GroupInfo& group : groups) {
    const Result<std::string> text = describe({admin,
                                               {scope.queue, group.name, scope.client, scope.source},
                                               queue->config.ordering,
                                               group.backlog_messages});
    if (!text.ok()) return report(text.status());
    if (!out.empty()) out += globals.json ? ',' : '\n';
    if (!globals.json && groups.size() > 1) out += fmt::format("Group {}:\n", printable(group.name));
    out += *text;
  }
  return print(globals.json ? "[" + out + "]\n" : out);
}

JsonObject json_of(const ClientInfo& client) {
  return JsonObject()
      .text("name", client.name)
      .number("weight", client.weight)
      .number("backlog_messages", client.backlog_messages)
      .number("backlog_bytes", client.backlog_bytes)
      .number("in_flight_messages", client.in_flight_messages)
      .number("sources", client.sources)
      .seconds("oldest_wait_seconds", client.oldest_wait)
      .number("paused_publishers", client.paused_publishers);
}

JsonObject json_of(const ConsumerInfo& consumer) {
  return JsonObject()
      .number("id", consumer.id)
      .text("client", consumer.client)
      .text("name", consumer.name)
      .text("address", consumer.address)
      .text("state", name_in(consumer_state_names, consumer.state))
      .number("max_in_flight", consumer.max_in_flight)
      .number("in_flight_messages", consumer.in_flight_messages)
      .number("leases", consumer.leases)
      .seconds("oldest_held_seconds", consumer.oldest_held);
}

JsonObject json_of(const SourceInfo& source) {
  return JsonObject()
      .text("client", source.client)
      .text("name", source.name)
      .text("state", name_in(source_state_names, source.state))
      .number("backlog_messages", source.backlog_messages)
      .number("in_flight_messages", source.in_flight_messages)
      .number("oldest_id", source.oldest_id)
      .seconds("oldest_wait_seconds", source.oldest_wait)
      .number("failures", source.failures)
      .raw("holder", source.holder ? json_of(*source.holder).str() : "null")
      .seconds("resumes_in_seconds", source.resumes_in)
      .text("reason", source.reason);
}

template <typename Entry>
JsonObject json_of(const Listed& group, std::string_view key, const std::vector<Entry>& entries, bool more) {
  return JsonObject()
      .text("group", group.scope.group)
      .raw(key, json_array(entries, [](const Entry& entry) { return json_of(entry); }))
      .raw("more", more ? "true" : "false");
}

std::string listing_table(const std::vector<Row>& rows, bool more, std::string_view when_empty) {
  if (rows.size() == 1) return std::string(when_empty);
  return table(rows) + (more ? "There are more; --all shows them.\n" : "");
}

std::string text_of(const Page<ClientInfo>& page, std::uint64_t backlog) {
  std::vector<Row> rows{{"CLIENT", "BACKLOG", "SHARE", "SIZE", "IN FLIGHT", "SOURCES", "OLDEST", "WEIGHT",
                         "PAUSED PUBLISHERS"}};
  // The group's figure is a moment older than the page.
  std::uint64_t listed = 0;
  for (const ClientInfo& client : page.entries) listed += client.backlog_messages;
  const auto whole = static_cast<double>(std::max<std::uint64_t>({backlog, listed, 1}));
  for (const ClientInfo& client : page.entries) {
    rows.push_back({client.name, with_commas(client.backlog_messages),
                    fmt::format("{:.0f}%", 100 * static_cast<double>(client.backlog_messages) / whole),
                    format_size(client.backlog_bytes), with_commas(client.in_flight_messages),
                    with_commas(client.sources), format_age(client.oldest_wait),
                    std::to_string(client.weight), std::to_string(client.paused_publishers)});
  }
  return listing_table(rows, !page.next_token.empty(), "No client has unacked messages.\n");
}

// "#3 resizer (team-a, 10.0.0.7:51234)"
std::string holder_text(const ConsumerInfo& holder) {
  return fmt::format("#{} {}{}({}, {})", holder.id, holder.name, holder.name.empty() ? "" : " ",
                     holder.client, holder.address);
}

std::string text_of(const Page<SourceInfo>& page, std::optional<SourceState> only) {
  std::vector<Row> rows{{"CLIENT", "SOURCE", "STATE", "OLDEST", "BACKLOG", "ATTEMPTS", "HOLDER", "REASON"}};
  for (const SourceInfo& source : page.entries) {
    std::string state(name_in(source_state_names, source.state));
    if (source.resumes_in.count() > 0) state += fmt::format(" ({} left)", format_age(source.resumes_in));
    rows.push_back({source.client, source.name, state, format_age(source.oldest_wait),
                    with_commas(source.backlog_messages),
                    with_commas(std::uint64_t{source.failures} + (source.holder ? 1 : 0)),
                    source.holder ? holder_text(*source.holder) : "", source.reason});
  }
  return listing_table(
      rows, !page.next_token.empty(),
      only ? fmt::format("No source is in the state {}.\n", name_in(source_state_names, *only))
           : "No source has unacked messages.\n");
}

std::string text_of(const std::vector<ConsumerInfo>& consumers, bool more) {
  std::vector<Row> rows{{"ID", "NAME", "CLIENT", "ADDRESS", "STATE", "IN FLIGHT", "LEASES", "HELD FOR"}};
  for (const ConsumerInfo& consumer : consumers) {
    rows.push_back({fmt::format("#{}", consumer.id), consumer.name, consumer.client, consumer.address,
                    std::string(name_in(consumer_state_names, consumer.state)),
                    fmt::format("{}/{}", consumer.in_flight_messages, consumer.max_in_flight),
                    with_commas(consumer.leases),
                    consumer.in_flight_messages == 0 ? "" : format_age(consumer.oldest_held)});
  }
  return listing_table(rows, more, "");
}

}  // namespace

Exit list_clients(const Globals& globals, const ListOptions& options) {
  return list_groups(globals, options.scope, [&](const Listed& group) -> Result<std::string> {
    const auto all = fetch_pages<Page<ClientInfo>>(options.limit.most(), [&](const PageOptions& page) {
      return group.admin.list_clients(group.scope, options.order, page);
    });
    if (!all.ok()) return all.status();
    if (globals.json) return json_of(group, "clients", all->entries, !all->next_token.empty()).str();
    return text_of(*all, group.backlog_messages);
  });
}

Exit list_sources(const Globals& globals, const ListOptions& options) {
  return list_groups(globals, options.scope, [&](const Listed& group) -> Result<std::string> {
    const auto all = fetch_pages<Page<SourceInfo>>(options.limit.most(), [&](const PageOptions& page) {
      return group.admin.list_sources(group.scope, options.order, page, options.state);
    });
    if (!all.ok()) return all.status();
    if (globals.json) return json_of(group, "sources", all->entries, !all->next_token.empty()).str();
    return text_of(*all, options.state);
  });
}

Exit list_consumers(const Globals& globals, const ListOptions& options) {
  return list_groups(globals, options.scope, [&](const Listed& group) -> Result<std::string> {
    // The diagnosis is of all of them, however few are shown.
    const auto all = fetch_pages<ConsumerPage>(
        UINT64_MAX, [&](const PageOptions& page) { return group.admin.list_consumers(group.scope, page); });
    if (!all.ok()) return all.status();
    const std::string why = diagnose(*all, group.ordering);
    std::vector<ConsumerInfo> shown = all->entries;
    const bool more = shown.size() > options.limit.most();
    if (more) shown.resize(options.limit.most());
    if (!globals.json) return text_of(shown, more) + why + '\n';
    JsonObject counts;
    for (const auto& [state, name] : source_state_names) {
      counts.number(name, all->sources.contains(state) ? all->sources.at(state) : 0);
    }
    return json_of(group, "consumers", shown, more).raw("source_states", counts.str()).text("why", why).str();
  });
}

}  // namespace fairlane::cli
