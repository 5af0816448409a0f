#include <fmt/core.h>

#include <thread>

#include "client/cli/base/names.hpp"
#include "client/cli/top/screen.hpp"
#include "client/cli/top/top_view.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

Exit print_updates(const Globals& globals, const TopOptions& options) {
  TrafficMeter meter(globals.connection, options.queue);
  if (const Result<Traffic> first = meter.measure(); !first.ok()) return report(first.status());
  for (std::uint64_t i = 0; i < options.count.value_or(1); ++i) {
    std::this_thread::sleep_for(options.interval);
    const Result<Traffic> traffic = meter.measure();
    if (!traffic.ok()) return report(traffic.status());
    std::string text;
    if (globals.json) {
      text = top_json(*traffic) + '\n';
    } else {
      if (i > 0) text = "\n";
      for (const ViewLine& line : top_view(*traffic, options.order, {})) text += line.text + '\n';
    }
    if (const Exit failed = print(text); failed != Exit::ok) return failed;
  }
  return Exit::ok;
}

std::vector<ViewLine> live_view(const Result<Traffic>& traffic, const std::string& server, TopOrder order,
                                Area area) {
  std::string title = fmt::format("{}  by {}  keys: b backlog, r rate, w wait, n name, q quit", server,
                                  name_in(top_order_names, order));
  title.resize(std::min(title.size(), area.columns));
  std::vector<ViewLine> view{{title}, {}};
  if (traffic.ok()) {
    const std::size_t lines = area.lines - std::min(area.lines, view.size());
    for (ViewLine& line : top_view(*traffic, order, {area.columns, lines})) view.push_back(std::move(line));
    return view;
  }
  const std::string why = traffic.status().message() + "; trying again";
  for (std::size_t at = 0; at < why.size(); at += area.columns)
    view.push_back({printable(why.substr(at, area.columns))});
  return view;
}

// Only the first measurement has to succeed, because the view is most useful while the broker restarts.
Status watch(const Globals& globals, const TopOptions& options) {
  using Clock = std::chrono::steady_clock;
  Screen screen;
  TrafficMeter meter(globals.connection, options.queue);
  Result<Traffic> traffic = meter.measure();
  if (!traffic.ok()) return traffic.status();
  TopOrder order = options.order;
  for (auto due = Clock::now() + options.interval;;) {
    screen.draw(live_view(traffic, globals.connection.server, order, screen.area()));
    const char key = screen.wait(due);
    if (key == Screen::quit) return {};
    for (const auto& [choice, name] : top_order_names) {
      if (name.front() == key) order = choice;
    }
    if (Clock::now() < due) continue;
    traffic = meter.measure();
    due = Clock::now() + options.interval;
  }
}

}  // namespace

Exit top(const Globals& globals, const TopOptions& options) {
  const bool live = !options.count && !globals.json && Screen::available();
  return live ? report(watch(globals, options)) : print_updates(globals, options);
}

}  // namespace fairlane::cli
