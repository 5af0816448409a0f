#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <exception>
#include <fstream>
#include <stdexcept>
#include <string>
#include <vector>

#include <CLI/CLI.hpp>
#include <nlohmann/json.hpp>

#include "tests/bench/queues/run.hpp"
#include "tests/bench/queues/study.hpp"

namespace fairlane::queues::bench {
namespace {

using Json = nlohmann::ordered_json;

const char* verdict_of(const Target& target) {
  constexpr std::array names{"met", "missed", "incomplete"};
  return names[static_cast<int>(target.verdict)];
}

Json to_json(const Study& study) {
  Json report{
      {"cores", cores()}, {"faults", study.faults}, {"targets", Json::array()}, {"figures", Json::array()}};
  for (const Target& target : study.targets) {
    report["targets"].push_back({{"claim", target.claim},
                                 {"evidence", target.evidence},
                                 {"value", target.value},
                                 {"verdict", verdict_of(target)}});
  }
  for (const Figure& figure : study.figures) {
    Json points = Json::array();
    for (const Point& point : figure.points) {
      points.push_back({{"series", point.series},
                        {"x", point.x},
                        {"median", point.median()},
                        {"samples", point.samples},
                        {"note", point.note}});
    }
    report["figures"].push_back({{"id", figure.id},
                                 {"title", figure.title},
                                 {"x_label", figure.x_label},
                                 {"unit", figure.unit},
                                 {"points", points}});
  }
  return report;
}

void write_file(const std::string& path, const std::string& text, std::ios::openmode mode) {
  std::ofstream file(path, mode);
  if (!(file << text << std::flush)) throw std::runtime_error("cannot write " + path);
}

void print_verdicts(const Study& study) {
  if (!study.targets.empty()) std::puts("\nTargets");
  for (const Target& target : study.targets) {
    std::printf("  %-10s %6s  %s\n%21s%s\n", verdict_of(target), rounded(target.value).c_str(),
                target.claim.c_str(), "", target.evidence.c_str());
  }
  std::fflush(stdout);
  for (const std::string& fault : study.faults) std::fprintf(stderr, "FAULT: %s\n", fault.c_str());
}

template <class T>
std::vector<T> joined(std::initializer_list<std::vector<T>> lists) {
  std::vector<T> all;
  for (const auto& list : lists) all.insert(all.end(), list.begin(), list.end());
  return all;
}

int run_benchmark(int argc, char** argv) {
  const auto experiments = joined({target_experiments(), paper_experiments()});
  std::vector<std::string> names;
  names.reserve(experiments.size());
  for (const Experiment& experiment : experiments) names.push_back(experiment.name);

  Options options;
  std::vector<std::string> chosen;
  std::vector<std::string> json_paths;
  double seconds = options.duration.count();
  auto memory_seconds = static_cast<int>(options.memory_limit.count());
  std::vector<std::size_t> capacities;
  for (std::size_t capacity = 64; capacity <= 1 << 22; capacity *= 2) capacities.push_back(capacity);

  CLI::App app("Measures the queue library against its peers, and repeats the papers' experiments.");
  app.footer(
      "Exits with 1 if a queue loses, repeats or reorders an element. A missed target is only reported.\n"
      "./dev bench queues also takes --plots, which redraws the plots in docs/img.");
  app.add_option("-e,--experiment", chosen, "Only these experiments")
      ->delimiter(',')
      ->check(CLI::IsMember(names));
  app.add_option("-q,--queue", options.queues, "Only queues whose names contain one of these")
      ->delimiter(',');
  app.add_option("--rounds", options.rounds, "Rounds; the papers' experiments take at most 3")
      ->check(CLI::Range(1, 1000))
      ->capture_default_str();
  app.add_option("--seconds", seconds, "Length of a run against the peers; other runs scale with it")
      ->check(CLI::Range(0.001, 60.0))
      ->capture_default_str();
  app.add_option("--capacity", options.capacity, "Against the peers, try only this capacity")
      ->check(CLI::IsMember(capacities));
  app.add_option("--memory-operations", options.memory_operations, "Length of the memory experiment")
      ->check(CLI::Range(std::uint64_t{100'000}, most_serials))
      ->capture_default_str();
  app.add_option("--memory-seconds", memory_seconds, "Time that each queue gets for it")
      ->check(CLI::Range(1, 86400))
      ->capture_default_str();
  app.add_option("--graph-nodes", options.graph_nodes, "Size of the graph to explore")
      ->check(CLI::Range(1, 1 << 28))
      ->capture_default_str();
  app.add_option("--json", json_paths, "Also write every sample to this file")->type_name("FILE");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  if (std::isnan(seconds)) throw std::invalid_argument("--seconds: not a number");
  options.duration = Seconds(seconds);
  options.memory_limit = Seconds(memory_seconds);

  Study study(options, joined({our_contenders(), peer_contenders(), baseline_contenders()}));
  // A bad path should not cost a whole run.
  for (const std::string& path : json_paths) write_file(path, "", std::ios::app);
  std::printf("%zu cores\n", cores());
  for (const Experiment& experiment : experiments) {
    if (!chosen.empty() && std::find(chosen.begin(), chosen.end(), experiment.name) == chosen.end()) continue;
    const auto start = Clock::now();
    experiment.perform(study);
    std::fprintf(stderr, "%s took %.1f s\n", experiment.name.c_str(), Seconds(Clock::now() - start).count());
  }
  if (study.figures.empty()) throw std::invalid_argument("none of these queues is in these experiments");
  print_verdicts(study);
  for (const std::string& path : json_paths) write_file(path, to_json(study).dump(1) + "\n", std::ios::trunc);
  return study.faults.empty() ? 0 : 1;
}

}  // namespace
}  // namespace fairlane::queues::bench

int main(int argc, char** argv) {
  try {
    return fairlane::queues::bench::run_benchmark(argc, argv);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "queue_bench: %s\n", error.what());
    return 2;
  }
}
