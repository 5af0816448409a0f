#include "client/examples/router_demo/report.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <span>

namespace router_demo {
namespace {

std::string mean(double seconds, double packets) {
  if (packets == 0) return "-";
  const double milliseconds = 1000 * seconds / packets;
  return milliseconds < 0.1 ? "< 0.1 ms" : fmt::format("{:.1f} ms", milliseconds);
}

std::string quiet_delay(const Outcome& outcome) {
  double seconds = 0;
  double packets = 0;
  for (const LinkOutcome& link : std::span{outcome}.subspan(1)) {
    seconds += link.tally.total_delay.count();
    packets += static_cast<double>(link.tally.handled);
  }
  return mean(seconds, packets);
}

template <typename... Cells>
std::string columns(const Cells&... cells) {
  return fmt::format(" | {:>7} {:>7} {:>10} {:>7} {:>7}", cells...);
}

std::string columns_of(const LinkOutcome& link) {
  return columns(link.acked, fmt::format("{:.1f} %", 100 * link.share),
                 mean(link.total_wait_seconds, link.handed_out), link.backlog, link.tally.out_of_turn);
}

bool is_accounted_for(const LinkOutcome& link) {
  return link.tally.repeated == 0 && link.published == static_cast<double>(link.tally.sent) &&
         link.acked == static_cast<double>(link.tally.handled) && link.acked + link.backlog == link.published;
}

bool print_check(std::string_view promise, const Outcome& outcome, bool (*holds)(const LinkOutcome&)) {
  const bool held = std::all_of(outcome.begin(), outcome.end(), holds);
  fmt::print("{:<7}{}\n", held ? "ok" : "FAILED", promise);
  return held;
}

}  // namespace

Outcome outcome_of(const Tallies& tallies, const Scrape& scrape) {
  Outcome outcome;
  for (std::size_t i = 0; i < links.size(); ++i) {
    const auto value = [&](std::string_view metric) { return scrape.value(metric, links[i].name); };
    outcome[i] = {
        .tally = tallies[i],
        .published = value("fairlane_published_messages_total"),
        .acked = value("fairlane_acked_messages_total"),
        .backlog = value("fairlane_backlog_messages"),
        .share = value("fairlane_client_share_ratio"),
        .handed_out = value("fairlane_wait_seconds_count"),
        .total_wait_seconds = value("fairlane_wait_seconds_sum"),
    };
  }
  return outcome;
}

void print_scenario() {
  fmt::print("A router: {} links feed {} workers, which need about {} ms for a packet. One link floods.\n",
             links.size(), workers, std::chrono::duration<double, std::milli>{mean_work}.count());
}

void print_comparison(const Outcome& fifo, const Outcome& per_source) {
  const std::string upper = columns("", "", "mean", "still", "out of");
  const std::string lower = columns("handled", "share", "wait", "waiting", "turn");
  const std::string rule = "-+" + std::string(lower.size() - 2, '-');
  fmt::print("\n{:12} | {:^42} | {:^42}\n", "", "fifo queue", "per_source queue");
  fmt::print("{:<6}{:>6}{}{}\n", "", "sent", upper, upper);
  fmt::print("{:<6}{:>6}{}{}\n", "link", "per s", lower, lower);
  fmt::print("{:-<12}{}{}\n", "", rule, rule);
  for (std::size_t i = 0; i < links.size(); ++i) {
    fmt::print("{:<6}{:>6}{}{}\n", links[i].name, links[i].packets_per_second, columns_of(fifo[i]),
               columns_of(per_source[i]));
  }
  fmt::print(
      "\nThe figures are read from /metrics; the wait ends when the broker hands a packet out. The workers\n"
      "count as out of turn what they begin before all earlier packets of its link are finished. A fifo\n"
      "queue hands out in order, but to any worker, so packets run side by side and overtake. A per_source\n"
      "queue gives a link to one worker at a time, which also holds the flood to one worker's speed.\n\n"
      "Work on a quiet link's packet began after {} with fifo, and after {} with per_source.\n\n",
      quiet_delay(fifo), quiet_delay(per_source));
}

bool print_checks(const Outcome& fifo, const Outcome& per_source) {
  const std::array held{
      print_check("fifo: each worker got each link's packets in rising order", fifo,
                  [](const LinkOutcome& link) { return link.tally.handed_out_backwards == 0; }),
      print_check("fifo: every packet was handled once or still waits", fifo, is_accounted_for),
      print_check("per_source: each link was handled in order, one packet at a time", per_source,
                  [](const LinkOutcome& link) { return link.tally.out_of_turn == 0; }),
      print_check("per_source: every packet was handled once or still waits", per_source, is_accounted_for),
  };
  return std::find(held.begin(), held.end(), false) == held.end();
}

}  // namespace router_demo
