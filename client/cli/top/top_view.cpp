#include "client/cli/top/top_view.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "client/cli/format/json.hpp"
#include "client/cli/format/table.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

// Three figures: "950", "12.3k", "4.10M".
std::string amount(double value) {
  constexpr std::array units{"", "k", "M", "G", "T"};
  int step = 0;
  for (; value >= 999.5 && step < 4; ++step) value /= 1000;
  const int decimals = value >= 99.95 || (step == 0 && (value >= 9.95 || value == std::floor(value))) ? 0
                       : value >= 9.995 || step == 0                                                  ? 1
                                                                                                      : 2;
  return fmt::format("{:.{}f}{}", value, decimals, units[step]);
}
std::string amount(std::uint64_t value) { return amount(static_cast<double>(value)); }

std::string time_span(std::optional<double> seconds) {
  if (!seconds) return "-";
  if (*seconds < 0.9995) return fmt::format("{:.{}f}ms", 1000 * *seconds, *seconds < 0.00995 ? 1 : 0);
  if (*seconds < 59.95) return fmt::format("{:.1f}s", *seconds);
  return format_age(std::chrono::seconds(std::llround(*seconds)));
}

struct Entry {
  const TrafficStats* flow;
  // The names, which may be cut short, and then the figures.
  Row names;
  Row figures;
};

Entry entry_of(const TrafficStats& flow, Row names, const Row& more) {
  Row figures{amount(flow.published), amount(flow.acked), amount(flow.backlog),
              time_span(flow.wait_seconds()),
              time_span(flow.oldest_seconds > 0 ? std::optional(flow.oldest_seconds) : std::nullopt)};
  figures.insert(figures.end(), more.begin(), more.end());
  return {&flow, std::move(names), std::move(figures)};
}

void sort_entries(std::vector<Entry>& entries, TopOrder order) {
  const auto rank = [order](const TrafficStats& flow) -> std::pair<double, double> {
    const auto backlog = static_cast<double>(flow.backlog);
    if (order == TopOrder::backlog) return {backlog, flow.published};
    if (order == TopOrder::rate) return {flow.published, backlog};
    if (order == TopOrder::wait) return {flow.wait_seconds().value_or(flow.oldest_seconds), backlog};
    return {};
  };
  std::ranges::sort(entries, [&](const Entry& one, const Entry& other) {
    return rank(*one.flow) != rank(*other.flow) ? rank(*one.flow) > rank(*other.flow)
                                                : one.names < other.names;
  });
}

// Names that differ often do so at their end.
std::string fit_name(const std::string& name, std::size_t width) {
  if (name.size() <= width) return name + std::string(width - name.size(), ' ');
  return name.substr(0, width / 2) + "~" + name.substr(name.size() - (width - 1) / 2);
}

// The first entry is the heading.
void add_table(std::vector<ViewLine>& view, std::vector<Entry> entries, Area area) {
  const std::size_t hidden = entries.size() > area.lines ? entries.size() - area.lines + 1 : 0;
  entries.resize(entries.size() - hidden);
  std::vector<std::size_t> names(entries.front().names.size());
  std::vector<std::size_t> figures(entries.front().figures.size(), 6);
  for (Entry& entry : entries) {
    for (std::size_t i = 0; i < names.size(); ++i)
      names[i] = std::max(names[i], (entry.names[i] = printable(entry.names[i])).size());
    for (std::size_t i = 0; i < figures.size(); ++i)
      figures[i] = std::max(figures[i], entry.figures[i].size());
  }
  std::size_t width = 2 * names.size() + figures.size();
  for (const auto& widths : {names, figures}) width = std::accumulate(widths.begin(), widths.end(), width);
  for (; width > area.columns && std::ranges::max(names) > 6; --width) --*std::ranges::max_element(names);

  for (const Entry& entry : entries) {
    std::string text;
    for (std::size_t i = 0; i < names.size(); ++i) text += fit_name(entry.names[i], names[i]) + "  ";
    for (std::size_t i = 0; i < figures.size(); ++i)
      text += fmt::format(" {:>{}}", entry.figures[i], figures[i]);
    view.push_back({std::move(text), &entry == &entries.front()});
  }
  if (hidden > 0) view.push_back({fmt::format("and {} more", hidden)});
}

JsonObject flow_json(JsonObject object, const TrafficStats& flow) {
  const std::optional<double> wait = flow.wait_seconds();
  return object.raw("published_per_second", fmt::format("{:.1f}", flow.published))
      .raw("acked_per_second", fmt::format("{:.1f}", flow.acked))
      .number("backlog_messages", flow.backlog)
      .number("in_flight_messages", flow.in_flight)
      .raw("wait_seconds", wait ? fmt::format("{:.6f}", *wait) : "null")
      .raw("oldest_wait_seconds", fmt::format("{:.3f}", flow.oldest_seconds));
}

}  // namespace

std::vector<ViewLine> top_view(const Traffic& traffic, TopOrder order, Area area) {
  std::vector<Entry> groups;
  std::vector<Entry> clients;
  for (const GroupTraffic& group : traffic) {
    const std::string name = group.group == "default" ? group.queue : group.queue + "/" + group.group;
    groups.push_back(entry_of(group.flow, {name},
                              {std::to_string(group.consumers), std::to_string(group.halted_sources),
                               fmt::format("{:.2f}", group.fairness_index)}));
    for (const ClientTraffic& client : group.clients) {
      clients.push_back(
          entry_of(client.flow, {client.name, name},
                   {fmt::format("{:.1f}%", 100 * client.share), fmt::format("{:.1f}%", 100 * client.entitled),
                    client.paused_publishers > 0 ? "yes" : "-"}));
    }
  }
  sort_entries(groups, order);
  sort_entries(clients, order);
  groups.insert(groups.begin(),
                {nullptr,
                 {"QUEUE"},
                 {"IN/S", "ACK/S", "BACKLOG", "WAIT", "OLDEST", "CONSUMERS", "HALTED", "FAIRNESS"}});
  clients.insert(clients.begin(), {nullptr,
                                   {"CLIENT", "QUEUE"},
                                   {"IN/S", "ACK/S", "BACKLOG", "WAIT", "OLDEST", "SHARE", "DUE", "PAUSED"}});

  std::vector<ViewLine> view;
  if (traffic.empty()) {
    view.push_back({"There is no queue that this client may administer. `fairlane publish` creates one."});
  } else {
    // The groups get a third of the lines, and those that the clients leave.
    constexpr std::size_t least = 3;
    const std::size_t lines = std::max(area.lines, 2 * least + 1) - 1;
    add_table(view, groups,
              {area.columns, std::max({least, lines / 3, lines - std::min(lines, clients.size())})});
    const std::size_t left = lines - view.size();
    view.emplace_back();
    add_table(view, clients, {area.columns, std::max(left, least)});
  }
  view.resize(std::min(view.size(), area.lines));
  for (ViewLine& line : view) line.text.resize(std::min(line.text.size(), area.columns));
  return view;
}

std::string top_json(const Traffic& traffic) {
  const auto client_json = [](const ClientTraffic& client) {
    return flow_json(JsonObject().text("name", client.name), client.flow)
        .raw("share", fmt::format("{:.4f}", client.share))
        .raw("entitled_share", fmt::format("{:.4f}", client.entitled))
        .number("paused_publishers", client.paused_publishers);
  };
  return json_array(traffic, [&](const GroupTraffic& group) {
    return flow_json(JsonObject().text("queue", group.queue).text("group", group.group), group.flow)
        .number("consumers", group.consumers)
        .number("halted_sources", group.halted_sources)
        .raw("fairness_index", fmt::format("{:.4f}", group.fairness_index))
        .raw("clients", json_array(group.clients, client_json));
  });
}

}  // namespace fairlane::cli
