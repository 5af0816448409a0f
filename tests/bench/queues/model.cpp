// Scogland and Feng's model of the most that each class of queue can do, beside what one of that class does.
#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <string>
#include <thread>
#include <vector>

#include "tests/bench/queues/model.hpp"
#include "tests/bench/queues/run.hpp"
#include "tests/bench/queues/study.hpp"
#include "tests/bench/queues/worker.hpp"

namespace fairlane::queues::bench {
namespace {

using Word = std::atomic<std::uint64_t>;

// As in the paper, a latency is the time from one operation on a word to the next, by whichever thread.
// `operation` tells whether it counts.
template <class Operation>
double nanoseconds_each(std::size_t threads, Seconds duration, Operation operation) {
  alignas(line_pair) Word word{0};
  alignas(line_pair) std::atomic<bool> stop{false};
  alignas(line_pair) Word total{0};
  const auto hammer = [&](std::size_t) {
    std::uint64_t counted = 0;
    do {
      for (int i = 0; i < 64; ++i) counted += operation(word) ? 1 : 0;
    } while (!stop.load(std::memory_order_relaxed));
    total += counted;
  };
  const auto start = run_together(threads, true, hammer, [&] {
    std::this_thread::sleep_for(duration);
    stop = true;
  });
  return Seconds(Clock::now() - start).count() * 1e9 / static_cast<double>(total.load());
}

bool increment_by_swap(Word& word) {
  std::uint64_t seen = word.load(std::memory_order_relaxed);
  return word.compare_exchange_strong(seen, seen + 1);
}

Latencies measure_latencies(const Study& study, std::size_t threads, Figure& figure) {
  const auto measure = [&](const char* name, auto operation) {
    Point point{name, std::to_string(threads)};
    for (std::size_t round = 0; round < study.few_rounds(); ++round) {
      point.samples.push_back(nanoseconds_each(threads, study.short_run(), operation));
    }
    figure.points.push_back(point);
    return point.median();
  };
  return {.read = measure("read", [](Word& word) { return word.load() == 0; }),
          .write = measure("write", [](Word& word) { return word.exchange(0) == 0; }),
          .add = measure("fetch-and-add", [](Word& word) { return word.fetch_add(2) != 1; }),
          .attempted_swap = measure("attempted compare-and-swap",
                                    [](Word& word) {
                                      increment_by_swap(word);
                                      return true;
                                    }),
          .successful_swap =
              measure("successful compare-and-swap", [](Word& word) { return increment_by_swap(word); })};
}

}  // namespace

void throughput_model(Study& study) {
  const std::array examples{"MichaelScottQueue", "LCRQ", "flat combining", "TicketChannel, blocking"};
  if (study.pick({examples.begin(), examples.end()}).empty()) return;

  Figure atomics{"atomics", "Scogland: operations on one contended word", "threads", "ns"};
  Figure figure{"model", "Scogland: the model beside the measurement", "threads", "million operations/s"};
  const std::vector<std::size_t> counts = thread_counts(cores());
  std::vector<Latencies> latencies;
  latencies.reserve(counts.size());
  for (const std::size_t threads : counts) latencies.push_back(measure_latencies(study, threads, atomics));

  for (std::size_t equation = 0; equation < examples.size(); ++equation) {
    for (const Contender* contender : study.pick({examples[equation]})) {
      std::vector<Entry> entries;
      for (std::size_t i = 0; i < counts.size(); ++i) {
        const std::string x = std::to_string(counts[i]);
        const double predicted = predict(latencies[i], latencies.front())[equation];
        figure.points.push_back({"equation " + std::to_string(equation + 1), x, {predicted}});
        entries.push_back({contender,
                           {.workload = Workload::alternate,
                            .threads = counts[i],
                            .backoff = Backoff::spin,
                            .duration = study.short_run()},
                           x});
      }
      for (const Point& point : study.measure(entries, study.few_rounds(), million_operations_a_second)) {
        figure.points.push_back(point);
      }
    }
  }
  study.add(atomics);
  study.add(figure);
}

}  // namespace fairlane::queues::bench
