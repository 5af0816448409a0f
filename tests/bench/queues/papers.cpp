// Each paper's experiments, with its own algorithms and baselines. Thread counts follow the number of cores.
#include <algorithm>
#include <chrono>
#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "tests/bench/queues/run.hpp"
#include "tests/bench/queues/study.hpp"

namespace fairlane::queues::bench {
namespace {

using Names = std::vector<std::string>;
using Values = std::vector<std::size_t>;

constexpr const char* throughput_unit = "million operations/s";

// One figure: each of the queues, with the plan that `vary` makes of `base` for each x.
struct Sweep {
  Figure figure;
  Names queues;
  Plan base;
  Values xs;
  std::function<void(Plan&, std::size_t)> vary = [](Plan& plan, std::size_t x) { plan.threads = x; };
  Metric metric = million_operations_a_second;
};

void perform(Study& study, Sweep sweep, std::size_t rounds) {
  std::vector<Entry> entries;
  for (const Contender* contender : study.pick(sweep.queues)) {
    for (const std::size_t x : sweep.xs) {
      Plan plan = sweep.base;
      sweep.vary(plan, x);
      plan.threads = std::min(plan.threads, most_threads - 1);
      entries.push_back({contender, plan, std::to_string(x)});
    }
  }
  sweep.figure.points = study.measure(entries, rounds, sweep.metric);
  study.add(std::move(sweep.figure));
}

void perform(Study& study, Sweep sweep) { perform(study, std::move(sweep), study.few_rounds()); }

std::size_t all_cores() { return std::max<std::size_t>(cores(), 2); }
std::size_t beside_a_helper() { return std::max<std::size_t>(cores() - 1, 2); }
Values up_to_oversubscribed() { return thread_counts(4 * cores()); }

Plan pairs_plan(const Study& study, std::size_t threads = 1) {
  return {.workload = Workload::alternate,
          .threads = threads,
          .backoff = Backoff::spin,
          .duration = study.short_run()};
}

// Timing a pause leaves about one reading of the clock outside it.
double clock_nanoseconds() {
  double least = 1e9;
  for (int trial = 0; trial < 10; ++trial) {
    const auto start = Clock::now();
    for (int i = 1; i < 1000; ++i) Clock::now();
    least = std::min(least, Seconds(Clock::now() - start).count() * 1e6);
  }
  return least;
}

// The time that a thread spends in one operation, against the time between operations.
void latency_sweep(Study& study, Figure figure, Names queues, std::size_t threads, Think think, Values gaps) {
  const auto vary = [think](Plan& plan, std::size_t nanoseconds) {
    plan.think = nanoseconds == 0 ? Think::nothing : think;
    plan.think_time = std::chrono::nanoseconds(nanoseconds);
    // Long pauses leave few operations to average over.
    plan.duration *= std::max(1.0, static_cast<double>(nanoseconds) / 25'000);
  };
  const auto latency = [clock = clock_nanoseconds()](const Outcome& outcome) {
    const double each = outcome.seconds_not_thinking * 1e9 /
                        static_cast<double>(std::max<std::uint64_t>(outcome.operations, 1));
    return outcome.thought ? each - clock : each;
  };
  figure.title += ", " + std::to_string(threads) + (threads == 1 ? " thread" : " threads");
  perform(study,
          {std::move(figure), std::move(queues), pairs_plan(study, threads), std::move(gaps), vary, latency});
}

Names verma() { return {"HelperQueue", "SequentialQueue", "MichaelScottQueue", "two-lock list"}; }

void pairs(Study& study) {
  perform(study, {{"pairs", "Verma: push-pop pairs", "workers", throughput_unit},
                  verma(),
                  pairs_plan(study),
                  up_to_oversubscribed()});
}

void think_time(Study& study) {
  latency_sweep(study, {"think-time", "Verma: think time", "think, ns", "ns for an operation"}, verma(),
                beside_a_helper(), Think::fixed, {0, 100, 1000, 10'000, 100'000});
}

void fair_share(Study& study) {
  Sweep sweep{{"fair-share", "Verma: fair share", "workers", "slowest worker's operations, % of fastest's"},
              verma(),
              pairs_plan(study),
              {beside_a_helper(), 4 * cores()}};
  sweep.base.duration = study.options.duration;
  sweep.metric = [](const Outcome& outcome) {
    return 100.0 * static_cast<double>(outcome.fewest_operations) /
           static_cast<double>(std::max<std::uint64_t>(outcome.most_operations, 1));
  };
  perform(study, sweep);
}

// A search that runs out of time is rated by the nodes that it reached.
void graph(Study& study) {
  const std::size_t nodes = study.options.graph_nodes;
  const Plan plan{.workload = Workload::explore,
                  .graph_nodes = nodes,
                  .duration = study.options.duration * 30,
                  .grace = Seconds(20)};
  Sweep sweep{{"graph", "Verma: exploring a graph of " + std::to_string(nodes) + " nodes", "workers",
               "million nodes/s"},
              verma(),
              plan,
              {all_cores() / 2, all_cores()}};
  sweep.metric = [](const Outcome& outcome) {
    return static_cast<double>(outcome.pops) / outcome.seconds / 1e6;
  };
  perform(study, sweep, 1);
}

Names pirkelbauer() {
  return {"BoundedQueue", "HybridQueue", "one lock", "two locks", "xenium Vyukov, strong", "Tsigas-Zhang"};
}

// A fixed amount of work, shared among more and more threads.
void strong_scaling(Study& study) {
  const auto elements = static_cast<std::uint64_t>(study.options.duration.count() * 5e6);
  Sweep sweep{
      {"scaling-alternating", "Pirkelbauer: strong scaling, threads alternate", "threads", throughput_unit},
      pirkelbauer(),
      pairs_plan(study),
      up_to_oversubscribed()};
  sweep.base.capacity = 128;
  sweep.base.duration = study.options.duration;
  sweep.vary = [elements](Plan& plan, std::size_t threads) {
    plan.threads = threads;
    plan.producers = plan.workload == Workload::stream ? threads / 2 : threads;
    plan.quota = elements / plan.producers + 1;
  };
  perform(study, sweep);

  sweep.figure.id = "scaling-split";
  sweep.figure.title = "Pirkelbauer: strong scaling, half of the threads push";
  sweep.base.workload = Workload::stream;
  sweep.xs.erase(sweep.xs.begin());
  perform(study, sweep);
}

void mixes(Study& study) {
  const Plan plan{.workload = Workload::random,
                  .threads = all_cores(),
                  .capacity = 128,
                  .prefill = 64,
                  .duration = study.short_run()};
  perform(study,
          {{"mixes", "Pirkelbauer: workload mixes", "pushes, %", "million successful operations/s"},
           pirkelbauer(),
           plan,
           {25, 30, 40, 50, 60, 70},
           [](Plan& varied, std::size_t percent) { varied.push_percent = static_cast<unsigned>(percent); }});
}

// Such a queue is never full for a push or empty for a pop, so each refusal is a false answer.
void never_refused(Study& study) {
  Names queues = pirkelbauer();
  queues.emplace_back("xenium Vyukov, weak");
  perform(study,
          {{"never-refused", "Pirkelbauer: threads alternate, capacity = threads", "threads", "refusals"},
           queues,
           pairs_plan(study),
           {4 * cores()},
           [](Plan& plan, std::size_t threads) { plan.capacity = plan.threads = threads; },
           [](const Outcome& outcome) { return static_cast<double>(outcome.refusals); }});
}

void latency(Study& study) {
  const Names queues{"ValoisQueue", "ValoisArrayQueue", "spin lock"};
  const std::string unit = "ns for an operation";
  latency_sweep(study, {"latency-alone", "Valois: latency", "gap, ns", unit}, queues, 1, Think::nothing, {0});
  latency_sweep(study, {"latency-contended", "Valois: latency", "mean gap, ns", unit}, queues, all_cores(),
                Think::exponential, {0, 200, 1000, 5000});
}

// Tracing slows a queue, so throughput and deviation come from separate runs. The queue starts with a
// backlog, as a few threads alone leave nothing to overtake.
void relaxation(Study& study) {
  const auto both = [&](Sweep sweep) {
    sweep.base.prefill = 1024;
    perform(study, sweep);
    sweep.figure.id += "-deviation";
    sweep.figure.unit = "older elements that a pop overtakes, mean";
    sweep.base.think = Think::trace;
    sweep.base.duration = study.options.duration;
    sweep.vary = [vary = sweep.vary](Plan& plan, std::size_t x) {
      vary(plan, x);
      plan.quota = 50'000 / plan.threads + 1;
    };
    sweep.metric = [](const Outcome& outcome) { return outcome.mean_deviation; };
    perform(study, sweep);
  };
  const Names queues{"KFifoQueue", "random dequeue", "MichaelScottQueue"};
  both({{"k-fifo-threads", "Kirsch: k-FIFO with p = 8", "threads", throughput_unit},
        queues,
        pairs_plan(study),
        up_to_oversubscribed()});
  both({{"k-fifo-p", "Kirsch: k-FIFO on all cores", "p", throughput_unit},
        queues,
        pairs_plan(study, all_cores()),
        {2, 8, 64},
        [](Plan& plan, std::size_t p) { plan.partial_queues = p; }});
}

Sweep scogland(const Study& study, const std::string& id, const std::string& title, Values threads) {
  Plan plan = pairs_plan(study);
  plan.think = Think::arithmetic;
  return {{id, "Scogland: " + title, "threads", throughput_unit},
          {"TicketChannel", "MichaelScottQueue", "Tsigas-Zhang", "flat combining", "LCRQ"},
          plan,
          std::move(threads)};
}

void matched_pairs(Study& study) {
  perform(study, scogland(study, "matched-pairs", "matched pairs", thread_counts(cores())));
}

void one_to_three(Study& study) {
  Values counts = thread_counts(std::max<std::size_t>(cores() / 4, 1));
  for (std::size_t& count : counts) count *= 4;
  Sweep sweep = scogland(study, "one-to-three", "one producer to three consumers", counts);
  sweep.base.workload = Workload::stream;
  sweep.vary = [](Plan& plan, std::size_t threads) {
    plan.threads = threads;
    plan.producers = threads / 4;
  };
  perform(study, sweep);
}

void oversubscription(Study& study) {
  Sweep sweep = scogland(study, "oversubscription", "up to 32 threads for each core",
                         {cores(), 2 * cores(), 8 * cores(), 32 * cores()});
  sweep.base.duration = study.options.duration;
  perform(study, sweep);
}

}  // namespace

std::vector<Experiment> paper_experiments() {
  return {{"pairs", pairs},
          {"think-time", think_time},
          {"fair-share", fair_share},
          {"graph", graph},
          {"scaling", strong_scaling},
          {"mixes", mixes},
          {"never-refused", never_refused},
          {"latency", latency},
          {"k-fifo", relaxation},
          {"matched-pairs", matched_pairs},
          {"one-to-three", one_to_three},
          {"oversubscription", oversubscription},
          {"model", throughput_model}};
}

}  // namespace fairlane::queues::bench
