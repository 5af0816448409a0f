// The experiments' common ground: which queues take part, rounds in which they take turns, and the results.
#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "tests/bench/queues/contender.hpp"
#include "tests/bench/queues/plan.hpp"

namespace fairlane::queues::bench {

// One queue at one setting, over all rounds.
struct Point {
  double median() const;

  std::string series;
  std::string x;
  std::vector<double> samples;
  std::string note;
};

struct Figure {
  std::string id;
  std::string title;
  std::string x_label;
  std::string unit;
  std::vector<Point> points;
};

enum class Verdict { met, missed, incomplete };

struct Target {
  std::string claim;
  std::string evidence;
  double value;
  Verdict verdict;
};

struct Options {
  std::vector<std::string> queues;  // parts of names; none means all
  std::size_t rounds = 5;           // the papers' experiments take at most three
  Seconds duration{0.15};           // of a target's run; the papers' are shorter in proportion
  std::optional<std::size_t> capacity;
  std::uint64_t memory_operations = 100'000'000;
  Seconds memory_limit{20};  // for each queue
  std::size_t graph_nodes = (std::size_t{1} << 23) - 1;
};

struct Entry {
  const Contender* contender;
  Plan plan;
  std::string x;
  std::string note;
};

using Metric = std::function<double(const Outcome&)>;

double million_operations_a_second(const Outcome& outcome);
std::string display_name(const Contender& contender);
// 1, 2, 4 and so on, the number of cores, and `most`.
std::vector<std::size_t> thread_counts(std::size_t most);
// Three significant digits, or a whole number.
std::string rounded(double number);

class Study {
 public:
  Study(Options wanted, std::vector<Contender> contenders);

  // Those that the options let through.
  const std::vector<Contender>& contenders() const { return contenders_; }
  // Each name is "name", for all its variants, or "name, variant".
  std::vector<const Contender*> pick(const std::vector<std::string>& names) const;

  // One checked run.
  Outcome run(const Contender& contender, const Plan& plan);
  // One point for each entry, in order. Every round runs all the entries, so that drift hits them alike.
  std::vector<Point> measure(const std::vector<Entry>& entries, std::size_t rounds, const Metric& metric);
  // Prints the figure and keeps it, unless it is empty.
  void add(Figure figure);

  // The papers' experiments have many points, so their runs are fewer and shorter.
  std::size_t few_rounds() const { return std::min<std::size_t>(options.rounds, 3); }
  Seconds short_run() const { return options.duration / 3; }

  const Options options;
  std::vector<Figure> figures;
  std::vector<Target> targets;
  std::vector<std::string> faults;

 private:
  std::vector<Contender> contenders_;
  std::vector<std::string> known_names_;
};

struct Experiment {
  std::string name;
  void (*perform)(Study&);
};

std::vector<Experiment> target_experiments();
std::vector<Experiment> paper_experiments();
void throughput_model(Study& study);

}  // namespace fairlane::queues::bench
