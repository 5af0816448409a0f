// Takes one measurement of the core and prints it as JSON, for tests/bench/fairness/run.py.
#include <jemalloc/jemalloc.h>

#include <cmath>
#include <ctime>
#include <random>

#include "tests/bench/scheduler/rig.hpp"

namespace fairlane::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;
using testing::require;

constexpr const char* usage =
    "usage: scheduler_bench cost SOURCES MESSAGES_IN_A_TURN SECONDS\n"
    "       scheduler_bench stuck none|backoff|halted|hung SOURCES SECONDS\n"
    "       scheduler_bench bytes memory|durable SOURCES";

// A turn is a sixteenth of the consumer's window.
constexpr std::uint32_t turns_in_window = 16;
constexpr std::uint32_t few_sources = 100;

// Keeps about `active` sources waiting. For each batch that is acked, its client publishes one to a random
// source, so sources empty and return, and the order of turns is not that of memory. With as many batches as
// names, the number of active sources settles at 2 - sqrt(2) of them.
class Traffic {
 public:
  Traffic(Rig& rig, std::uint32_t active, std::uint32_t batch)
      : rig_(rig),
        names_(static_cast<std::uint32_t>(active / (2 - std::sqrt(2)))),
        batch_(batch),
        pick_(0, names_ / clients - 1) {
    for (std::uint32_t i = 0; i < names_; ++i) publish(client_of(i));
    for (Worker*& worker : workers_) worker = &rig_.join(Kind::healthy, turns_in_window * batch);
    rig_.advance();
    while (turns_ < std::max(names_, 100'000U)) step();
  }

  void measure(Seconds length) {
    turns_ = messages_ = 0;
    scheduling_ = {};
    std::uint64_t steps = 0;
    std::uint64_t sources = 0;
    const std::clock_t cpu_at_start = std::clock();
    const Clock::time_point start = Clock::now();
    Seconds elapsed{};
    for (; elapsed < length; ++steps) {
      sources += rig_.queue().totals().sources;
      for (int i = 0; i < 100; ++i) step();
      elapsed = Clock::now() - start;
    }
    require(messages_ == turns_ * batch_, "the turns were not all of one size");
    // Reading the CPU's clock is a system call, too slow for each step, so the steady clock splits its total.
    const double total_ns = 1e9 * static_cast<double>(std::clock() - cpu_at_start) / CLOCKS_PER_SEC /
                            static_cast<double>(messages_);
    fmt::print(R"({{"active_sources": {}, "scheduling_ns": {:.2f}, "with_publish_ns": {:.2f}}})",
               sources / steps, total_ns * (scheduling_ / elapsed), total_ns);
  }

 private:
  void publish(std::uint32_t client) { rig_.publish(Kind::healthy, pick_(random_) * clients + client); }

  void step() {
    for (const Worker* worker : workers_) {
      require(!worker->turns.empty(), "a worker was left idle");
      for (const std::uint32_t client : worker->turns) publish(client);
      turns_ += worker->turns.size();
      messages_ += worker->held.count;
    }
    const Clock::time_point start = Clock::now();
    for (Worker* worker : workers_) {
      ack_.acks.front() = worker->held;
      rig_.settle(*worker, ack_);
    }
    rig_.advance();
    scheduling_ += Clock::now() - start;
  }

  Rig& rig_;
  const std::uint32_t names_;
  const std::uint32_t batch_;
  std::mt19937_64 random_{1};
  std::uniform_int_distribution<std::uint32_t> pick_;
  std::array<Worker*, 2> workers_{};
  model::Settlement ack_{.acks = {{}}};
  std::uint64_t turns_ = 0;
  std::uint64_t messages_ = 0;
  Clock::duration scheduling_{};
};

void publish_to_each(Rig& rig, Kind kind, std::uint32_t sources) {
  for (std::uint32_t source = 0; source < sources; ++source) {
    rig.publish(kind, source);
    if (source % 1000 == 0) rig.advance();
  }
  rig.advance();
}

void nack_all(Rig& rig, Worker& worker, model::Duration retry_after) {
  model::Settlement settlement;
  for (std::uint64_t i = 0; i < worker.held.count; ++i) {
    settlement.nacks.push_back({{worker.held.first + i, 1}, retry_after});
  }
  rig.settle(worker, settlement);
  rig.advance();
}

// They belong to the same clients as the healthy sources, and each has a second message waiting.
void add_stuck_sources(Rig& rig, const std::string& how, std::uint32_t sources) {
  if (how == "none") return;
  require(how == "backoff" || how == "halted" || how == "hung", usage);
  publish_to_each(rig, Kind::stuck, sources);
  Worker& worker = rig.join(Kind::stuck, sources);
  rig.advance();
  if (how == "backoff") nack_all(rig, worker, model::max_timeout);
  for (std::uint32_t i = 0; how == "halted" && i < Rig::max_attempts; ++i) nack_all(rig, worker, {});
  if (how != "hung") rig.queue().stop(*worker.consumer);
  publish_to_each(rig, Kind::stuck, sources);

  const model::GroupStats group = rig.queue().summary().groups.front();
  require(group.backlog == 2 * sources && group.in_flight == (how == "hung" ? sources : 0) &&
              group.halted_sources == (how == "halted" ? sources : 0),
          "the sources are not stuck as intended");
}

// With the allocator's rounding to its size classes.
double allocated_bytes() {
  std::uint64_t epoch = 1;
  std::size_t bytes = 0;
  std::size_t size = sizeof bytes;
  require(mallctl("thread.tcache.flush", nullptr, nullptr, nullptr, 0) == 0 &&
              mallctl("epoch", nullptr, nullptr, &epoch, sizeof epoch) == 0 &&
              mallctl("stats.allocated", &bytes, &size, nullptr, 0) == 0,
          "jemalloc has no statistics");
  return static_cast<double>(bytes);
}

// No source exists without a message. In memory, a message's part is what a second one adds. One on disk has
// no part: all that it needs counts as its source's.
void measure_bytes(const std::string& storage, std::uint32_t sources) {
  require(storage == "memory" || storage == "durable", usage);
  Rig rig{storage == "memory" ? model::Storage::memory : model::Storage::durable, 1};
  const double empty = allocated_bytes();
  const auto add_message = [&] {
    publish_to_each(rig, Kind::healthy, sources);
    return (allocated_bytes() - empty) / sources;
  };
  const double with_one = add_message();
  const double with_two = add_message();
  const model::QueueTotals totals = rig.queue().totals();
  require(totals.sources == sources && totals.backlog_messages == 2 * sources, "not everything was stored");
  fmt::print(R"({{"without_message": {:.1f}, "with_message": {:.1f}, "with_two": {:.1f}}})",
             storage == "memory" ? 2 * with_one - with_two : with_one, with_one, with_two);
}

std::uint32_t count_of(const std::string& text, int least) {
  const int count = std::stoi(text);
  require(count >= least, usage);
  return count;
}

void run(const std::vector<std::string>& words) {
  if (words.size() == 3 && words[0] == "bytes") return measure_bytes(words[1], count_of(words[2], 1));
  require(words.size() == 4 && (words[0] == "cost" || words[0] == "stuck") && std::stod(words[3]) > 0, usage);
  const Seconds length{std::stod(words[3])};
  const bool stuck = words[0] == "stuck";
  const std::uint32_t batch = stuck ? 1 : count_of(words[2], 1);
  Rig rig{model::Storage::memory, batch};
  if (stuck) add_stuck_sources(rig, words[1], count_of(words[2], 1));
  Traffic{rig, stuck ? few_sources : count_of(words[1], few_sources), batch}.measure(length);
}

}  // namespace
}  // namespace fairlane::bench

int main(int argc, char** argv) try {
  fairlane::bench::run({argv + 1, argv + argc});
  fmt::print("\n");
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "bench: {}\n", error.what());
  return 1;
}
