// Groups, dead letters, delay, expiry, quotas and worker time. The simulation plays them all together.

#include <gmock/gmock.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using model::Reason;

class WorkQueue : public ::testing::TestWithParam<model::Storage> {
 protected:
  static model::QueueConfig with(model::QueueConfig config) {
    config.storage = GetParam();
    return config;
  }
};

TEST_P(WorkQueue, MessageIsStoredOnceAndStaysUntilEveryGroupHasAckedIt) {
  Scenario scenario(with({.groups = {{"a", 1}, {"b", 2}}}));
  Worker& first = scenario.join(10, "a");
  Worker& second = scenario.join(10, "b");
  scenario.publish("c", "s", 2, 100'000);
  EXPECT_LT(scenario.budget.used, 210'000);
  scenario.work(first);
  scenario.work(second, 1);
  EXPECT_EQ(scenario.queue.totals().backlog_bytes, 100'000);
  scenario.work(second);
  EXPECT_EQ(scenario.budget.used, 0);
}

TEST_P(WorkQueue, NewGroupStartsWithWhatFollowsAndOneThatIsRemovedFreesItsBacklog) {
  Scenario scenario(with({}));
  scenario.publish("c", "s", 5);
  Worker& old = scenario.join(1);
  scenario.change([](model::QueueConfig& config) { config.groups["new"] = 1; });
  scenario.publish("c", "s", 2);
  EXPECT_EQ(scenario.join(10, "new").received, 2);
  scenario.change([](model::QueueConfig& config) { config.groups.erase("default"); });
  EXPECT_EQ(old.ended, Reason::unknown_group);
  EXPECT_EQ(scenario.queue.totals().backlog_messages, 2);
}

TEST_P(WorkQueue, SourceGoesOnOnlyOnceTheDeadLetterQueueHasTheMessage) {
  Scenario scenario(with({.max_attempts = 2, .dead_letter_queue = "dead"}));
  scenario.publish("c", "s", 3);
  Worker& worker = scenario.join(10);
  for (int attempt = 0; attempt < 2; ++attempt) scenario.nack(worker, "it broke");
  ASSERT_EQ(scenario.letters.size(), 1);
  EXPECT_EQ(scenario.letters.front().reason, "it broke");

  scenario.answer_letter(false);
  scenario.pass(1s);
  EXPECT_TRUE(worker.held.empty());
  EXPECT_EQ(scenario.queue.totals().backlog_messages, 3);
  scenario.answer_letter(true);
  ASSERT_EQ(worker.held.size(), 2);
  EXPECT_EQ(worker.held.front().failures, 0);
}

TEST_P(WorkQueue, HaltedSourceWaitsForItsOperatorAlsoOnDisk) {
  Scenario scenario(with({.max_attempts = 1, .on_max_attempts = model::OnMaxAttempts::halt}));
  scenario.publish("c", "s", 2);
  Worker& worker = scenario.join(10);
  for (const bool skip : {false, true}) {
    scenario.nack(worker, "");
    scenario.pass(1h);
    EXPECT_TRUE(worker.held.empty());
    EXPECT_EQ(scenario.queue.summary().groups.front().halted_sources, 1);
    EXPECT_FALSE(scenario.queue.resume_source({"", "c", "s"}, skip, scenario.now));
    scenario.advance();
    ASSERT_EQ(worker.held.size(), 1);
    EXPECT_EQ(worker.held.front().failures, 0);
  }
  EXPECT_EQ(scenario.queue.totals().backlog_messages, 1);
}

TEST_P(WorkQueue, DelayHoldsBackItsOwnSourceOnly) {
  for (const auto ordering : {model::Ordering::per_source, model::Ordering::fifo, model::Ordering::relaxed}) {
    Scenario scenario(with({.ordering = ordering}));
    core::Publication delayed;
    delayed.add("late", make_run({"x"}), 10s);
    scenario.queue.publish(scenario.stream("c"), std::move(delayed), scenario.now);
    for (const char* source : {"late", "other"}) scenario.publish("c", source, 1);
    Worker& worker = scenario.join(10);
    scenario.pass(10s - 1ms);
    EXPECT_EQ(worker.received, 1);
    scenario.pass(1ms);
    EXPECT_EQ(worker.received, 3);
  }
}

TEST_P(WorkQueue, ExpiryFreesSpaceLeaseAndCredit) {
  Scenario scenario(with({.message_ttl = 10s}));
  scenario.publish("c", "s", 5);
  Worker& worker = scenario.join(2);
  scenario.pass(5s);
  scenario.publish("c", "s", 1);
  scenario.pass(5s);
  EXPECT_EQ(worker.held.size(), 1);
  EXPECT_EQ(scenario.client_stats()["c"].counters.finished[static_cast<int>(model::Disposition::expired)], 5);
  scenario.pass(5s);
  EXPECT_EQ(scenario.budget.used, 0);
}

TEST_P(WorkQueue, RateQuotaPausesAStreamAndRefusesAUnaryCall) {
  Scenario scenario(with({.quotas = {{"c", {.messages_per_second = 100}}}}));
  Publisher& stream = scenario.stream("c");
  for (int i = 0; i < 100; ++i) scenario.send(stream, "s", 10);
  EXPECT_EQ(stream.confirmed, 10);
  EXPECT_EQ(scenario.publish("c", "s", 1), Reason::rate_exceeded);
  EXPECT_EQ(scenario.publish("other", "s", 5000), std::nullopt);
  while (stream.confirmed < 100) scenario.pass(scenario.queue.next_deadline() - scenario.now.steady);
  EXPECT_EQ(scenario.now.steady, model::Time(9s));

  scenario.pass(1s);
  EXPECT_EQ(scenario.publish("c", "s", 5000), std::nullopt);
  for (int i = 0; i < 2; ++i) scenario.send(stream, "s", 10'000);
  scenario.change([](model::QueueConfig& config) { config.quotas["c"].messages_per_second = 1'000'000; });
  EXPECT_EQ(stream.confirmed, 102) << "a debt is paid off at the new rate";
}

TEST_P(WorkQueue, BacklogQuotaHoldsUntilAcksFreeIt) {
  Scenario scenario(with({.default_quota = {.backlog_bytes = 25'000}}));
  for (int i = 0; i < 2; ++i) EXPECT_EQ(scenario.publish("c", "s", 1, 10'000), std::nullopt);
  EXPECT_EQ(scenario.publish("c", "s", 1, 10'000), Reason::quota_exceeded);
  EXPECT_EQ(scenario.publish("c", "s", 1, 30'000), Reason::request_too_large);
  scenario.work(scenario.join(1));
  EXPECT_EQ(scenario.publish("c", "s", 1, 10'000), std::nullopt);
}

INSTANTIATE_TEST_SUITE_P(Storages, WorkQueue,
                         ::testing::Values(model::Storage::memory, model::Storage::durable));

// Each client's part of the time of workers that take one message at a time.
std::map<std::string, double> worker_time(const model::QueueConfig& config, int workers,
                                          const std::map<std::string, model::Duration>& jobs) {
  Scenario scenario(config);
  for (const auto& job : jobs) {
    for (int source = 0; source < 20; ++source) scenario.publish(job.first, std::to_string(source), 1500);
  }
  for (int i = 0; i < workers; ++i) scenario.join(1);
  std::multimap<model::Time, Worker*> done_at;
  for (Worker& worker : scenario.workers) done_at.emplace(jobs.at(worker.held.front().client), &worker);
  std::map<std::string, double> parts;
  while (scenario.now.steady < model::Time(3s)) {
    const auto [time, worker] = *done_at.begin();
    done_at.erase(done_at.begin());
    scenario.pass(time - scenario.now.steady);
    parts[worker->held.front().client] +=
        jobs.at(worker->held.front().client) / std::chrono::duration<double>(3 * workers);
    scenario.work(*worker);
    done_at.emplace(time + jobs.at(worker->held.front().client), worker);
  }
  EXPECT_GT(scenario.queue.stats(scenario.now).groups.front().fairness_index, 0.99);
  return parts;
}

TEST(WorkerTime, SlowMessagesDoNotOccupyTheWorkers) {
  for (const auto ordering : {model::Ordering::per_source, model::Ordering::relaxed}) {
    EXPECT_NEAR(worker_time({.ordering = ordering}, 8, {{"fast", 1ms}, {"slow", 100ms}})["fast"], 0.5, 0.03);
    EXPECT_NEAR(worker_time({.ordering = ordering, .weights = {{"slow", 3}}}, 8,
                            {{"fast", 1ms}, {"slow", 100ms}})["fast"],
                0.25, 0.03);
    auto among_many =
        worker_time({.ordering = ordering}, 8,
                    {{"fast", 1ms}, {"a", 90ms}, {"b", 100ms}, {"c", 70ms}, {"d", 80ms}, {"e", 60ms}});
    EXPECT_GT(among_many["fast"], 0.11);
  }
}

TEST(Reasons, AreBoundedAndCountedUntilTheirMessagesAreGone) {
  constexpr std::size_t count = 40'000;
  Scenario scenario({.ordering = model::Ordering::relaxed});
  scenario.publish("c", "s", count);
  Worker& worker = scenario.join(count);
  model::Settlement settlement;
  for (const Received& message : worker.held)
    settlement.nacks.push_back({{message.tag, 1}, std::chrono::hours(1), std::string(256, 'r')});
  scenario.queue.settle(*worker.consumer, settlement, scenario.now);
  std::size_t kept = 0;
  std::get<core::Group*>(scenario.queue.find_group(""))
      ->last_failures()
      .for_each([&](const core::Source&, const core::FailedSpan& failed) { kept += failed.reason.size(); });
  EXPECT_EQ(kept, 8 << 20);
  EXPECT_GT(scenario.budget.bookkeeping, 2 * kept);
  scenario.queue.purge({}, scenario.now);
  EXPECT_LT(scenario.budget.bookkeeping, 10'000);
}

TEST(Timeline, StaysSmallAndWithinASixtyFourthOfAnAge) {
  core::Timeline timeline;
  constexpr std::uint64_t count = 1'000'000;
  const auto time_of = [](std::uint64_t id) { return model::Time(id * 50ms); };
  for (std::uint64_t id = 1; id <= count; ++id) timeline.add({id + 1}, time_of(id));
  std::set<model::Time> entries;
  for (std::uint64_t id = 1; id <= count; id += 7) {
    const model::Time earliest = *entries.insert(timeline.earliest({id})).first;
    ASSERT_TRUE(earliest <= time_of(id) && time_of(id) <= timeline.latest({id}));
    ASSERT_LE(timeline.latest({id}) - earliest, (time_of(count) - time_of(id)) / 64);
    ASSERT_LE(timeline.published_by(time_of(id)).value, id + 1);
  }
  EXPECT_LT(entries.size(), 2000);
}

}  // namespace
}  // namespace fairlane::testing
