#include "tests/bench/brokers/report.hpp"

#include <fmt/format.h>
#include <sched.h>

#include <algorithm>
#include <nlohmann/json.hpp>

namespace fairlane::bench {
namespace {

constexpr std::size_t size_of_targets = 100;
constexpr double idle_cpu_percent_target = 1;
constexpr double idle_megabytes_target = 50;

struct Spread {
  double min = 0;
  double median = 0;
  double max = 0;
};

Spread spread_of(const Series& series, double Sample::*figure) {
  std::vector<double> values;
  values.reserve(series.samples.size());
  for (const Sample& sample : series.samples) values.push_back(sample.*figure);
  std::sort(values.begin(), values.end());
  return {values.front(), (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2, values.back()};
}

Spread rate_of(const Series& series) { return spread_of(series, &Sample::messages_per_second); }

double lead_over(const Series& peer, const Results& results) {
  return rate_of(results.series.front()).median / rate_of(peer).median;
}

std::optional<double> target_for(const Series& peer, const Workload& workload) {
  return workload.size == size_of_targets ? peer.system.target : std::nullopt;
}

int usable_cpus() {
  cpu_set_t cpus;
  return sched_getaffinity(0, sizeof cpus, &cpus) == 0 ? CPU_COUNT(&cpus) : 0;
}

const char* verdict(bool met) { return met ? "met" : "MISSED"; }

std::string table_row(const Series& series, const Workload& workload, const Results& results) {
  const Spread rate = rate_of(series);
  std::string row =
      fmt::format("{:<14}{:>11.0f}{:>11.0f}{:>11.0f}{:>9.0f}{:>9.0f}", series.system.name, rate.median,
                  rate.min, rate.max, spread_of(series, &Sample::server_cpu_ns).median,
                  spread_of(series, &Sample::client_cpu_ns).median);
  const double lead = lead_over(series, results);
  if (&series != &results.series.front()) row += fmt::format("{:>11.1f}x", lead);
  if (const auto target = target_for(series, workload)) {
    row += fmt::format("{:>7}x {}", *target, verdict(lead >= *target));
  }
  return row + "\n";
}

}  // namespace

std::string text_report(const Workload& workload, const Results& results) {
  std::string text = fmt::format(
      "\n{}-byte messages from publish to ack, one producer and one consumer, count and order checked.\n"
      "{} rounds of {} s on loopback; clients and server share {} CPUs.\n\n",
      workload.size, workload.rounds, workload.seconds, usable_cpus());
  text += fmt::format("{:14}{:>33}{:>18}{:>12}\n", "", "messages/s", "CPU ns/message", "Fairlane's");
  text += fmt::format("{:14}{:>11}{:>11}{:>11}{:>9}{:>9}{:>12}{:>8}\n", "", "median", "slowest", "fastest",
                      "server", "clients", "lead", "target");
  for (const Series& series : results.series) text += table_row(series, workload, results);

  text += "\n";
  for (const Series& series : results.series) {
    text += fmt::format("{:<14} {}\n{:14} run as: {}\n", series.system.name, series.system.guarantee, "",
                        series.setting.to_string());
  }

  const double cpu = results.idle.cpu_percent;
  const double megabytes = static_cast<double>(results.idle.resident_bytes) / 1e6;
  return text +
         fmt::format("\nIdle fairlaned: {:.2f} % of a core (under {} %: {}), {:.1f} MB (under {} MB: {}).\n",
                     cpu, idle_cpu_percent_target, verdict(cpu < idle_cpu_percent_target), megabytes,
                     idle_megabytes_target, verdict(megabytes < idle_megabytes_target));
}

std::string json_report(const Workload& workload, const Results& results) {
  using Json = nlohmann::ordered_json;
  Json systems = Json::array();
  for (const Series& series : results.series) {
    Json rounds = Json::array();
    for (const Sample& sample : series.samples) {
      rounds.push_back({{"messages", sample.messages}, {"messages_per_second", sample.messages_per_second}});
    }
    const std::optional<double> target = target_for(series, workload);
    systems.push_back({
        {"name", series.system.name},
        {"guarantee", series.system.guarantee},
        {"setting", series.setting.to_string()},
        {"messages_per_second", rate_of(series).median},
        {"server_cpu_ns_per_message", spread_of(series, &Sample::server_cpu_ns).median},
        {"client_cpu_ns_per_message", spread_of(series, &Sample::client_cpu_ns).median},
        {"fairlane_lead", lead_over(series, results)},
        {"target_lead", target ? Json(*target) : Json()},
        {"rounds", rounds},
    });
  }
  const Json idle{{"cpu_percent", results.idle.cpu_percent}, {"resident_bytes", results.idle.resident_bytes}};
  const Json report{{"size", workload.size},
                    {"seconds", workload.seconds},
                    {"cpus", usable_cpus()},
                    {"systems", systems},
                    {"idle", idle}};
  return report.dump(2) + "\n";
}

}  // namespace fairlane::bench
