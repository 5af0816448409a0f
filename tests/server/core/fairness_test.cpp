#include <random>

#include <gtest/gtest.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using model::Ordering;

std::size_t position_of(const Scenario& scenario, const std::string& client) {
  const auto found = std::find_if(scenario.log.begin(), scenario.log.end(),
                                  [&](const Received& message) { return message.client == client; });
  return found - scenario.log.begin();
}

void work_until(Scenario& scenario, std::size_t messages) {
  while (scenario.log.size() < messages) {
    for (Worker& worker : scenario.workers) scenario.work(worker);
  }
}

TEST(Fairness, QuietMessageIsNextBehindAnyBacklog) {
  for (const std::uint32_t window : {1, 100, 10'000}) {
    Scenario scenario({.weights = {{"flood0", 1000}}});
    for (int flood = 0; flood < 4; ++flood) scenario.publish("flood" + std::to_string(flood), "s", 25'000);
    Worker& worker = scenario.join(window);
    for (int i = 0; i < 4; ++i) scenario.work(worker);
    scenario.log.clear();
    scenario.publish("quiet", "s", 1);
    scenario.work(worker);
    EXPECT_EQ(position_of(scenario, "quiet"), 0) << "window " << window;
  }
}

TEST(Fairness, ManySourcesBuyNoLargerShare) {
  // One source is served by one consumer at a time, so with two of them half is the most that it can get.
  for (const int consumers : {1, 2}) {
    Scenario scenario;
    for (int source = 0; source < 200; ++source) scenario.publish("many", std::to_string(source), 100);
    scenario.publish("one", "s", 20'000);
    for (int i = 0; i < consumers; ++i) scenario.join(100);
    work_until(scenario, 10'000);
    EXPECT_NEAR(scenario.shares()["one"], 0.5, 0.01) << consumers << " consumers";
  }
}

TEST(Fairness, SourcesOfOneClientShareByCost) {
  Scenario scenario;
  scenario.publish("c", "large", 1000, 40'000);
  scenario.publish("c", "batched", 5000);
  for (int i = 0; i < 5000; ++i) scenario.publish("c", "single", 1);
  scenario.join(20);
  work_until(scenario, 4000);
  for (const auto& [source, share] : scenario.shares(&Received::source))
    EXPECT_NEAR(share, 1.0 / 3, 0.01) << source;
}

// The largest gap between a client's share and its weight's, under random batches, sizes, windows and speeds.
double worst_share_error(std::uint64_t seed, Ordering ordering, model::Duration step = {}) {
  std::mt19937_64 random(seed);
  const auto between = [&](std::uint32_t low, std::uint32_t high) {
    return low + static_cast<std::uint32_t>(random() % (high - low + 1));
  };
  constexpr std::uint32_t units = 12'000;
  model::QueueConfig config{.ordering = ordering};
  double total_weight = 0;
  for (std::uint32_t client = between(2, 5); client > 0; --client) {
    total_weight += config.weights[std::to_string(client)] = between(1, 5);
  }
  Scenario scenario(config);
  for (const auto& entry : config.weights) {
    const std::uint32_t sources = between(8, 60);
    const std::uint32_t batch = between(1, 50);
    const std::uint32_t size = between(0, 3) == 0 ? between(4097, 9000) : between(0, 200);
    for (std::uint32_t n = 0; n * batch * model::message_cost(size) < units; ++n) {
      scenario.publish(entry.first, std::to_string(n % sources), batch, size);
    }
  }
  const std::uint32_t consumers = between(1, 3);
  for (std::uint32_t i = 0; i < consumers; ++i) scenario.join(between(1, 100));
  for (std::size_t served = 0, counted = 0; served < units;) {
    scenario.work(*std::next(scenario.workers.begin(), between(0, 99) % consumers), between(1, 40));
    scenario.pass(step);
    for (; counted < scenario.log.size(); ++counted) served += scenario.log[counted].cost;
  }
  double worst = 0;
  auto shares = scenario.shares();
  for (const auto& [client, weight] : config.weights)
    worst = std::max(worst, std::abs(shares[client] - weight / total_weight));
  return worst;
}

TEST(Fairness, BackloggedClientsGetTheirWeights) {
  for (std::uint64_t seed = 1; seed <= 20; ++seed) {
    EXPECT_LT(worst_share_error(seed, Ordering::per_source), 0.02) << "seed " << seed;
    EXPECT_LT(worst_share_error(seed, Ordering::relaxed), 0.02) << "seed " << seed;
    // Once time passes, a client whose sources sit on a slower consumer gives way a little.
    EXPECT_LT(worst_share_error(seed, seed % 2 == 0 ? Ordering::per_source : Ordering::relaxed, 1ms), 0.03)
        << "seed " << seed;
  }
  EXPECT_GT(worst_share_error(1, Ordering::fifo), 0.2) << "the measure must be able to fail";
}

TEST(Fairness, NeitherIdlingNorServiceAloneIsHeldAgainstAnyone) {
  Scenario scenario;
  Worker& worker = scenario.join(100);
  scenario.publish("early", "s", 1);
  scenario.publish("busy", "s", 20'000);
  work_until(scenario, 10'000);
  scenario.publish("early", "s", 5000);
  scenario.log.clear();
  for (int i = 0; i < 5; ++i) scenario.work(worker);
  EXPECT_NEAR(scenario.shares()["early"], 0.5, 0.02);
}

TEST(Leases, MoveToNewConsumersWhileSourcesNeverPause) {
  Scenario scenario;
  scenario.join(1000);
  const auto round = [&] {
    for (int source = 0; source < 6; ++source) scenario.publish("c", std::to_string(source), 2);
    // Each keeps its newest messages, so no lease ends by itself.
    for (Worker& worker : scenario.workers)
      scenario.work(worker, worker.held.size() / 2 + worker.held.size() % 2);
  };
  for (int i = 0; i < 5; ++i) round();
  scenario.join(1000);
  scenario.join(1000);
  for (int i = 0; i < 20; ++i) round();
  for (Worker& worker : scenario.workers) worker.received = 0;
  for (int i = 0; i < 50; ++i) round();
  for (const Worker& worker : scenario.workers) EXPECT_NEAR(static_cast<double>(worker.received), 200, 20);
}

TEST(Leases, HungConsumerStallsOneSourceAtATimeAfterItsFirstTimeout) {
  Scenario scenario;
  for (int source = 0; source < 100; ++source) scenario.publish("c", std::to_string(source), 100);
  const Worker& hung = scenario.join(50);
  Worker& healthy = scenario.join(1);
  scenario.pass(Scenario::ack_timeout - 1s);
  scenario.work(healthy);
  EXPECT_EQ(hung.held.size(), 50);
  scenario.pass(1s);
  EXPECT_EQ(hung.held.size(), 1);
}

TEST(Leases, TimedOutSourceComesBackIfTheOthersNeverHaveCredit) {
  Scenario scenario;
  scenario.publish("c", "endless job", 1);
  Worker& busy = scenario.join(1);
  scenario.publish("c", "s", 1);
  const Worker& slow = scenario.join(1);
  const auto pass_one_timeout = [&] {
    for (int half = 0; half < 2; ++half) {
      scenario.queue.settle(*busy.consumer, {.extensions = {{{1}, 1}}}, scenario.now);
      scenario.pass(Scenario::ack_timeout / 2);
    }
  };
  pass_one_timeout();
  EXPECT_TRUE(slow.held.empty());
  pass_one_timeout();
  ASSERT_EQ(slow.held.size(), 1);
  EXPECT_EQ(slow.held.front().failures, 1);
}

TEST(WithoutLeases, AFewMessagesSpreadOverIdleConsumers) {
  for (const Ordering ordering : {Ordering::fifo, Ordering::relaxed}) {
    Scenario scenario({.ordering = ordering});
    for (int i = 0; i < 3; ++i) scenario.join(100);
    scenario.publish("c", "s", 3);
    for (const Worker& worker : scenario.workers) EXPECT_EQ(worker.received, 1);
  }
}

TEST(WithoutLeases, RelaxedQueueGivesOneSourceItsShareOfManyConsumers) {
  Scenario scenario({.ordering = Ordering::relaxed});
  for (int source = 0; source < 200; ++source) scenario.publish("many", std::to_string(source), 100);
  scenario.publish("one", "s", 20'000);
  for (int i = 0; i < 8; ++i) scenario.join(10);
  work_until(scenario, 10'000);
  EXPECT_NEAR(scenario.shares()["one"], 0.5, 0.01);
}

// A flood, and three quiet clients that send a message for each twenty served.
double router_fairness(Ordering ordering) {
  Scenario scenario({.ordering = ordering});
  scenario.publish("flood", "s", 10'000);
  Worker& worker = scenario.join(2);
  for (int step = 0; step < 2000; ++step) {
    if (step % 20 == 0) {
      for (const char* quiet : {"a", "b", "c"}) scenario.publish(quiet, "s", 1);
    }
    scenario.work(worker, 1);
    scenario.pass(2ms);
  }
  return scenario.queue.stats(scenario.now).groups.front().fairness_index;
}

TEST(FairnessMeter, TellsFairFromUnfair) {
  EXPECT_GT(router_fairness(Ordering::per_source), 0.999);
  EXPECT_GT(router_fairness(Ordering::relaxed), 0.999);
  EXPECT_DOUBLE_EQ(router_fairness(Ordering::fifo), 0.25);
}

TEST(FairnessMeter, ReportsSharesOfTheLastTenSeconds) {
  Scenario scenario({.ordering = Ordering::fifo, .weights = {{"second", 3}}});
  scenario.publish("first", "s", 1000);
  scenario.publish("second", "s", 1000);
  Worker& worker = scenario.join(10);
  for (int second = 0; second < 15; ++second) {
    scenario.pass(1s);
    scenario.work(worker);
  }
  auto clients = scenario.client_stats();
  EXPECT_DOUBLE_EQ(clients["first"].share, 1);
  EXPECT_DOUBLE_EQ(clients["first"].entitled, 0.25);
  EXPECT_DOUBLE_EQ(clients["second"].share, 0);
  EXPECT_DOUBLE_EQ(clients["second"].entitled, 0.75);

  scenario.pass(9s);
  EXPECT_DOUBLE_EQ(scenario.queue.stats(scenario.now).groups.front().fairness_index, 0.5);
  scenario.pass(1s);
  EXPECT_DOUBLE_EQ(scenario.queue.stats(scenario.now).groups.front().fairness_index, 1);
  EXPECT_DOUBLE_EQ(scenario.client_stats()["first"].share, 0);
}

}  // namespace
}  // namespace fairlane::testing
