// The baselines are correct, and the benchmark notices a queue that is not.
#include <algorithm>
#include <cctype>
#include <csignal>
#include <deque>
#include <mutex>
#include <string>
#include <vector>

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <unistd.h>

#include "tests/bench/queues/baselines/lcrq.hpp"
#include "tests/bench/queues/deviation.hpp"
#include "tests/bench/queues/loops.hpp"
#include "tests/bench/queues/model.hpp"
#include "tests/bench/queues/run.hpp"

namespace fairlane::queues::bench {

// NOLINTNEXTLINE: GoogleTest looks for this name.
void PrintTo(const Contender& contender, std::ostream* out) {
  *out << contender.name << ' ' << contender.variant;
}

namespace {

using testing::HasSubstr;
using testing::Optional;

// Ends by its quota, never by the clock.
Plan plan_of(Workload workload, std::size_t threads, std::uint64_t quota) {
  return {.workload = workload,
          .threads = threads,
          .backoff = Backoff::yield,
          .duration = Seconds(240),
          .quota = quota};
}

Outcome run_soundly(const Contender& contender, const Plan& plan) {
  const Outcome outcome = run(contender, plan);
  EXPECT_EQ(outcome.ending, Ending::finished);
  EXPECT_EQ(find_fault(contender, plan, outcome).value_or(""), "");
  return outcome;
}

class Baseline : public testing::TestWithParam<Contender> {};

// The trace also shows whether an element overtook one from another producer.
TEST_P(Baseline, StreamsEveryElementOnceAndInOrder) {
  for (const std::size_t producers : {1, 3}) {
    for (const std::size_t capacity : {2, 64}) {
      Plan plan = plan_of(Workload::stream, 2 * producers, 300);
      plan.producers = producers;
      plan.capacity = capacity;
      plan.think = Think::trace;
      if (!fits(GetParam(), plan)) continue;
      EXPECT_EQ(run_soundly(GetParam(), plan).pops, 300 * producers);
    }
  }
}

TEST_P(Baseline, NeverRefusesThreadsThatAlternate) {
  Plan plan = plan_of(Workload::alternate, 4, 2000);
  plan.capacity = 4;
  if (!fits(GetParam(), plan)) GTEST_SKIP() << "for one producer and one consumer only";
  const Outcome outcome = run_soundly(GetParam(), plan);
  EXPECT_EQ(outcome.pops, 4 * 2000);
  EXPECT_EQ(outcome.refusals, 0);
}

std::vector<Contender> baselines() {
  std::vector<Contender> all = baseline_contenders();
  all.push_back(contender<Lcrq<2>, Loops::stream_and_mix>(Origin::baseline, {"LCRQ", "rings of two"}));
  return all;
}

INSTANTIATE_TEST_SUITE_P(All, Baseline, testing::ValuesIn(baselines()), [](const auto& test) {
  std::string name = test.param.name + test.param.variant;
  std::erase_if(name, [](unsigned char c) { return std::isalnum(c) == 0; });
  return name;
});

Contender baseline(const std::string& name) {
  const std::vector<Contender> all = baseline_contenders();
  return *std::find_if(all.begin(), all.end(), [&](const Contender& one) { return one.name == name; });
}

TEST(RandomDequeue, OvertakesFewerThanK) {
  Plan plan = plan_of(Workload::alternate, 2, 2000);
  plan.prefill = 100;
  plan.think = Think::trace;
  const double deviation = run_soundly(baseline("random dequeue"), plan).mean_deviation;
  EXPECT_GT(deviation, 0);
  EXPECT_LT(deviation, static_cast<double>(plan.partial_queues));
}

TEST(Exploration, VisitsEveryNodeOnce) {
  Plan plan = plan_of(Workload::explore, 3, most_serials);
  plan.graph_nodes = 10'000;
  EXPECT_EQ(run_soundly(baseline("two-lock list"), plan).pops, 10'000);
}

TEST(RandomMix, PushesItsShare) {
  Plan plan = plan_of(Workload::random, 1, 7000);
  plan.push_percent = 70;
  EXPECT_NEAR(static_cast<double>(run_soundly(baseline("one lock"), plan).pops), 3000, 200);
}

enum class Flaw { none, loses, repeats, replaces, swaps, hangs, dies };

// Read by the run's process, which inherits it.
Flaw flaw = Flaw::none;

// Mistreats the sixth element.
struct Flawed {
  static constexpr bool bounded = false;
  using Port = PlainPort<Flawed>;

  explicit Flawed(const Plan&) {}

  bool push(Value value) {
    const std::lock_guard guard(mutex);
    const Flaw now = serial_of(value) == 5 ? flaw : Flaw::none;
    if (now == Flaw::hangs) pause();
    if (now == Flaw::dies) std::raise(SIGKILL);
    if (now == Flaw::repeats) elements.push_back(value);
    if (now != Flaw::loses && now != Flaw::swaps)
      elements.push_back(now == Flaw::replaces ? previous : value);
    if (flaw == Flaw::swaps && serial_of(value) == 6) elements.push_back(previous);
    previous = value;
    return true;
  }

  bool pop(Value& value) {
    const std::lock_guard guard(mutex);
    if (elements.empty()) return false;
    value = elements.front();
    elements.pop_front();
    return true;
  }

  std::mutex mutex;
  std::deque<Value> elements;
  Value previous = 0;
};

std::optional<std::string> fault_with(Flaw planted, Order order = Order::linearizable) {
  flaw = planted;
  const Contender flawed = contender<Flawed>(Origin::baseline, {"flawed", "", order});
  const Plan plan = plan_of(Workload::stream, 2, 100);
  return find_fault(flawed, plan, run(flawed, plan));
}

TEST(Checker, PassesASoundQueue) { EXPECT_EQ(fault_with(Flaw::none), std::nullopt); }
TEST(Checker, FindsALostElement) { EXPECT_EQ(fault_with(Flaw::loses), "gave out 99 elements of 100"); }
TEST(Checker, FindsARepeatedElement) { EXPECT_EQ(fault_with(Flaw::repeats), "gave out 101 elements of 100"); }
TEST(Checker, FindsACrash) { EXPECT_EQ(fault_with(Flaw::dies), "crashed"); }

TEST(Checker, FindsALossThatARepeatHides) {
  EXPECT_THAT(fault_with(Flaw::replaces, Order::relaxed), Optional(HasSubstr("other elements")));
}

TEST(Checker, FindsASwapOnlyWhereOrderIsClaimed) {
  EXPECT_THAT(fault_with(Flaw::swaps, Order::per_producer), Optional(HasSubstr("order")));
  EXPECT_EQ(fault_with(Flaw::swaps, Order::relaxed), std::nullopt);
}

TEST(Checker, FindsOvertakingInAQueueThatClaimsToBeLinearizable) {
  EXPECT_THAT(find_fault(baseline("one lock"), {}, {.mean_deviation = 0.01}),
              Optional(HasSubstr("overtake")));
}

TEST(Run, EndsAQueueThatHangs) {
  flaw = Flaw::hangs;
  const Plan plan{.prefill = 10, .duration = Seconds(0.01), .grace = Seconds(0.05)};
  EXPECT_EQ(run(contender<Flawed>(Origin::baseline, {"flawed"}), plan).ending, Ending::timed_out);
}

TEST(Deviation, CountsOlderElementsThatAreStillThere) {
  // Pushes 1, 2, 3 and pops 3, 1: the first pop overtakes two elements, and the second none.
  EXPECT_EQ(mean_deviation({{Action::push, 1, 0, 1},
                            {Action::push, 2, 1, 2},
                            {Action::push, 3, 2, 3},
                            {Action::pop, 3, 3, 4},
                            {Action::pop, 1, 4, 5}}),
            1);
}

TEST(Deviation, ExcusesOperationsThatOverlap) {
  EXPECT_EQ(mean_deviation({{Action::push, 1, 0, 1}, {Action::push, 2, 0, 2}, {Action::pop, 2, 2, 3}}), 0);
  EXPECT_EQ(
      mean_deviation(
          {{Action::push, 1, 0, 1}, {Action::push, 2, 1, 2}, {Action::pop, 2, 2, 3}, {Action::pop, 1, 2, 4}}),
      0);
}

TEST(Model, FollowsTheFourEquations) {
  const Latencies contended{.read = 1, .write = 7, .add = 9, .attempted_swap = 10, .successful_swap = 45};
  const Latencies alone{.read = 1, .write = 4};
  EXPECT_THAT(predict(contended, alone), testing::ElementsAre(20, 50, 2000.0 / 15, 50));
}

}  // namespace
}  // namespace fairlane::queues::bench
