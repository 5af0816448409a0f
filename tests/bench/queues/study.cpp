#include "tests/bench/queues/study.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>
#include <cstdio>
#include <set>
#include <stdexcept>
#include <utility>

#include "tests/bench/queues/run.hpp"

namespace fairlane::queues::bench {
namespace {

std::string lower_case(std::string text) {
  for (char& c : text) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return text;
}

bool matches(const Contender& contender, const std::string& part) {
  return lower_case(display_name(contender)).find(lower_case(part)) != std::string::npos;
}

void print(const Figure& figure) {
  std::printf("\n%s\n  %-38s %-14s %9s  %-18s\n", (figure.title + " (" + figure.unit + ")").c_str(), "",
              figure.x_label.c_str(), "median", "least to most");
  for (const Point& point : figure.points) {
    const auto [least, most] = std::minmax_element(point.samples.begin(), point.samples.end());
    std::printf("  %-38s %-14s %9s  %-18s %s\n", point.series.c_str(), point.x.c_str(),
                rounded(point.median()).c_str(), (rounded(*least) + " to " + rounded(*most)).c_str(),
                point.note.c_str());
  }
  std::fflush(stdout);
}

void append(std::string& note, const std::string& more) { note += (note.empty() ? "" : "; ") + more; }

}  // namespace

double Point::median() const {
  std::vector<double> sorted = samples;
  std::sort(sorted.begin(), sorted.end());
  return (sorted[(sorted.size() - 1) / 2] + sorted[sorted.size() / 2]) / 2;
}

double million_operations_a_second(const Outcome& outcome) {
  return outcome.operations == 0 ? 0 : static_cast<double>(outcome.operations) / outcome.seconds / 1e6;
}

std::string display_name(const Contender& contender) {
  return contender.variant.empty() ? contender.name : contender.name + ", " + contender.variant;
}

std::vector<std::size_t> thread_counts(std::size_t most) {
  std::set<std::size_t> counts{std::min(cores(), most), most};
  for (std::size_t count = 1; count <= cores(); count *= 2) counts.insert(count);
  for (std::size_t count = cores(); count < most; count *= 2) counts.insert(count);
  return {counts.begin(), counts.upper_bound(most)};
}

std::string rounded(double number) {
  std::array<char, 32> text{};
  std::snprintf(text.data(), text.size(), std::abs(number) >= 100 ? "%.0f" : "%.3g", number);
  return text.data();
}

Study::Study(Options wanted, std::vector<Contender> contenders)
    : options(std::move(wanted)), contenders_(std::move(contenders)) {
  std::string listing;
  for (const Contender& contender : contenders_) {
    known_names_.insert(known_names_.end(), {contender.name, display_name(contender)});
    listing += "\n  " + display_name(contender);
  }
  for (const std::string& part : options.queues) {
    if (std::none_of(contenders_.begin(), contenders_.end(), [&](auto& one) { return matches(one, part); })) {
      throw std::invalid_argument(
          std::string("no queue's name contains \"").append(part).append("\". There are:") + listing);
    }
  }
  if (options.queues.empty()) return;
  std::erase_if(contenders_, [&](const Contender& one) {
    return std::none_of(options.queues.begin(), options.queues.end(),
                        [&](auto& part) { return matches(one, part); });
  });
}

std::vector<const Contender*> Study::pick(const std::vector<std::string>& names) const {
  std::vector<const Contender*> picked;
  for (const std::string& name : names) {
    if (std::find(known_names_.begin(), known_names_.end(), name) == known_names_.end()) {
      throw std::logic_error("an experiment asks for the unknown queue " + name);
    }
    for (const Contender& contender : contenders_) {
      if (contender.name == name || display_name(contender) == name) picked.push_back(&contender);
    }
  }
  return picked;
}

Outcome Study::run(const Contender& contender, const Plan& plan) {
  const Outcome outcome = bench::run(contender, plan);
  if (const auto fault = find_fault(contender, plan, outcome)) {
    faults.push_back(display_name(contender) + " with " + std::to_string(plan.threads) + " threads " +
                     *fault);
  }
  return outcome;
}

std::vector<Point> Study::measure(const std::vector<Entry>& entries, std::size_t rounds,
                                  const Metric& metric) {
  std::vector<Point> points;
  points.reserve(entries.size());
  for (const Entry& entry : entries)
    points.push_back({display_name(*entry.contender), entry.x, {}, entry.note});
  std::vector<std::uint64_t> reordered(entries.size());
  std::vector<std::size_t> killed(entries.size());
  for (std::size_t round = 0; round < rounds; ++round) {
    for (std::size_t i = 0; i < entries.size(); ++i) {
      // One kill says enough, and each takes seconds.
      if (killed[i] > 0) continue;
      const Outcome outcome = run(*entries[i].contender, entries[i].plan);
      points[i].samples.push_back(outcome.ending == Ending::finished ? metric(outcome) : 0);
      killed[i] += outcome.ending == Ending::finished ? 0 : 1;
      reordered[i] += outcome.reordered;
    }
  }
  for (std::size_t i = 0; i < entries.size(); ++i) {
    if (killed[i] > 0) append(points[i].note, "a run did not finish");
    if (reordered[i] > 0 && entries[i].contender->order != Order::relaxed) {
      append(points[i].note, "broke a producer's order " + std::to_string(reordered[i]) + " times");
    }
  }
  return points;
}

void Study::add(Figure figure) {
  if (figure.points.empty()) return;
  print(figure);
  figures.push_back(std::move(figure));
}

}  // namespace fairlane::queues::bench
