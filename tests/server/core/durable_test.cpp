// Durable queues and deduplication, against a disk that the test moves by hand.
#include <random>

#include <gmock/gmock.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using model::Reason;
using ::testing::ElementsAre;

const model::QueueConfig durable{.storage = model::Storage::durable};

struct Slow : Scenario {
  explicit Slow(const model::QueueConfig& config = durable) : Scenario(config) { disk_answers = false; }

  void commit() {
    journal.finish_commit(queue, now);
    queue.advance(now);
  }
  void fail() {
    journal.fail_commit(queue, now);
    queue.advance(now);
  }
};

void send_numbered(Scenario& scenario, Publisher& publisher, const std::string& id, std::uint64_t sequence,
                   std::size_t size = 10) {
  core::Publication publication = make_publication("s", {std::string(size, 'x')});
  publication.producer_id = id;
  publication.sequence = sequence;
  scenario.queue.publish(publisher, std::move(publication), scenario.now);
  scenario.advance();
}

TEST(Durable, NothingIsConfirmedOrDeliveredBeforeItsCommit) {
  Slow scenario;
  Worker& worker = scenario.join(10);
  Publisher& publisher = scenario.stream("c");
  for (int i = 0; i < 3; ++i) scenario.send(publisher, "s", 1);
  EXPECT_EQ(publisher.confirmed + worker.received, 0);
  scenario.commit();
  EXPECT_EQ(publisher.confirmed, 1);
  EXPECT_EQ(worker.received, 1);
  EXPECT_EQ(scenario.journal.pending_commit->requests.size(), 2) << "the others share a commit";
}

TEST(Durable, FailedCommitRefusesWhatFollowsAndFreesItsIds) {
  Slow scenario;
  Publisher& publisher = scenario.stream("c");
  for (int i = 0; i < 3; ++i) scenario.send(publisher, "s", 1);
  scenario.fail();
  EXPECT_EQ(publisher.refusal, Reason::disk_failed);
  EXPECT_TRUE(scenario.journal.quiet());
  EXPECT_EQ(scenario.budget.used, 0);
  scenario.send(scenario.stream("c"), "s", 1);
  scenario.commit();
  EXPECT_EQ(scenario.journal.unacked.begin()->first, 1);
}

TEST(Durable, RefusalComesAfterTheConfirmationsBeforeIt) {
  Slow scenario({.storage = model::Storage::durable, .max_bytes = 1000});
  Publisher& publisher = scenario.stream("c");
  scenario.send(publisher, "s", 1);
  scenario.send(publisher, "s", 1, 2000);
  EXPECT_FALSE(publisher.refusal);
  scenario.commit();
  EXPECT_EQ(publisher.confirmed, 1);
  EXPECT_EQ(publisher.refusal, Reason::request_too_large);
}

TEST(Durable, AcksAreCommittedWithinTwentyMillisecondsOrWhenAwaited) {
  Scenario scenario(durable);
  scenario.publish("c", "s", 2);
  Worker& worker = scenario.join(10);
  scenario.work(worker, 1);
  EXPECT_EQ(scenario.journal.unacked.size(), 2);
  EXPECT_EQ(scenario.queue.next_deadline(), scenario.now.steady + 20ms);
  scenario.pass(20ms);
  EXPECT_EQ(scenario.journal.unacked.size(), 1);

  scenario.work(worker, 1);
  std::optional<std::size_t> left;
  scenario.queue.when_synced([&](const auto&) { left = scenario.journal.unacked.size(); });
  scenario.advance();
  EXPECT_EQ(left, 0);
}

TEST(Durable, AcksOutliveACommitThatFails) {
  Scenario scenario(durable);
  scenario.publish("c", "s", 1);
  Worker& worker = scenario.join(10);
  scenario.work(worker);
  scenario.disk_answers = false;
  std::vector<bool> failures;
  scenario.queue.when_synced([&](const auto& failure) { failures.push_back(failure.has_value()); });
  scenario.send(scenario.stream("c"), "s", 1);
  for (int attempt = 0; attempt < 2; ++attempt) {
    EXPECT_THAT(failures, ElementsAre()) << "the acks get a commit of their own first";
    scenario.journal.fail_commit(scenario.queue, scenario.now);
    scenario.advance();
  }
  EXPECT_THAT(failures, ElementsAre(true));
  scenario.disk_answers = true;
  scenario.pass(20ms);
  EXPECT_TRUE(scenario.journal.unacked.empty());
}

TEST(Durable, ClosedQueueFinishesItsCommits) {
  Slow scenario;
  Publisher& publisher = scenario.stream("c");
  for (int i = 0; i < 2; ++i) scenario.send(publisher, "s", 1);
  scenario.queue.close(model::shutting_down(), scenario.now.steady);
  scenario.send(publisher, "s", 1);
  while (!scenario.queue.settled()) scenario.commit();
  EXPECT_EQ(publisher.confirmed, 2);
  EXPECT_EQ(publisher.refusal, Reason::shutting_down);
}

TEST(Durable, FloodGetsABoundedPartOfEachCommit) {
  Slow scenario;
  for (int i = 0; i < 20; ++i) scenario.send(scenario.stream("flood"), "s", 1, 1 << 20);
  Publisher unary("flood", Publisher::WhenFull::refuse);
  scenario.send(unary, "s", 1);
  Publisher& quiet = scenario.stream("quiet");
  scenario.send(quiet, "s", 1);
  scenario.commit();
  EXPECT_EQ(scenario.journal.pending_commit->requests.size(), 5);
  scenario.commit();
  EXPECT_EQ(quiet.confirmed, 1);
  while (!scenario.journal.quiet()) scenario.commit();
  EXPECT_EQ(unary.confirmed, 1) << "a busy disk is no reason to refuse";
}

TEST(Durable, FloodIsRefusedBeforeTheDiskIsFull) {
  Scenario scenario(durable);
  scenario.budget.disk = 100'000;
  Publisher& flood = scenario.stream("flood");
  for (; !flood.refusal; scenario.budget.disk -= 1000) scenario.send(flood, "s", 1, 992);
  EXPECT_EQ(flood.refusal, Reason::disk_full);
  EXPECT_EQ(flood.confirmed, 80);
  EXPECT_EQ(scenario.publish("quiet", "s", 1), std::nullopt);
}

class Backlog : public ::testing::TestWithParam<model::Ordering> {
 protected:
  static core::Limits small_cache() {
    core::Limits limits = roomy_limits;
    limits.cache_bytes = 256 << 10;
    return limits;
  }
  Scenario scenario_{{.ordering = GetParam(), .storage = model::Storage::durable, .weights = {{"b", 3}}},
                     small_cache()};
};

TEST_P(Backlog, StaysOnDiskAndComesBackWhole) {
  Worker& worker = scenario_.join(50);
  std::uint64_t peak = 0;
  for (int i = 0; i < 400; ++i) {
    scenario_.publish("a", std::to_string(i % 10), 10, 1000);
    peak = std::max(peak, scenario_.budget.used);
  }
  while (!worker.held.empty()) {
    scenario_.work(worker);
    peak = std::max(peak, scenario_.budget.used);
  }
  EXPECT_EQ(worker.received, 4000);
  EXPECT_LT(peak, 400'000);
  EXPECT_EQ(scenario_.budget.used, 0);
}

TEST_P(Backlog, LeavesMemoryWhenNobodyTakesIt) {
  Worker& worker = scenario_.join(1);
  for (int i = 0; i < 10; ++i) scenario_.publish("a", "s", 1, 10'000);
  EXPECT_GT(scenario_.budget.used, 100'000);
  scenario_.pass(2s);
  EXPECT_LT(scenario_.budget.used, 12'000);
  while (!worker.held.empty()) scenario_.work(worker);
  EXPECT_EQ(worker.received, 10);
}

TEST_P(Backlog, ConsumerThatNeverAcksCannotPullItIntoMemory) {
  scenario_.budget.limit = 1 << 20;
  for (int i = 0; i < 400; ++i) scenario_.publish("a", "s", 1, 10'000);
  Worker& worker = scenario_.join(1000);
  EXPECT_LT(scenario_.budget.used, scenario_.budget.limit);
  while (!worker.held.empty()) {
    scenario_.work(worker);
    scenario_.pass(10ms);
  }
  EXPECT_EQ(worker.received, 400);
}

using FairBacklog = Backlog;

TEST_P(FairBacklog, QuietClientDoesNotWaitBehindAFloodOnDisk) {
  for (int i = 0; i < 3000; ++i) scenario_.publish("flood", std::to_string(i), 5);
  scenario_.publish("quiet", "s", 1);
  Worker& worker = scenario_.join(1);
  for (int i = 0; i < 2; ++i) scenario_.work(worker);
  EXPECT_GT(scenario_.shares()["quiet"], 0);
}

TEST_P(FairBacklog, WeightsHoldWhenTheDiskIsSlowerThanTheConsumer) {
  for (const char* client : {"a", "b"}) scenario_.publish(client, "s", 30'000, 200);
  scenario_.disk_answers = false;
  Worker& worker = scenario_.join(100);
  while (worker.received < 20'000) {
    scenario_.answer_once();
    while (!worker.held.empty()) scenario_.work(worker);
  }
  EXPECT_NEAR(scenario_.shares()["b"], 0.75, 0.02);
}

// Each message takes longer than unused ones stay in memory, and the loads lag behind.
TEST_P(FairBacklog, WeightsHoldWithASlowConsumerAndASlowDisk) {
  for (const char* client : {"a", "b"}) scenario_.publish(client, "s", 500, 1000);
  scenario_.disk_answers = false;
  Worker& worker = scenario_.join(1);
  while (worker.received < 400) {
    scenario_.answer_once();
    scenario_.pass(3s);
    scenario_.work(worker);
  }
  EXPECT_NEAR(scenario_.shares()["b"], 0.75, 0.02);
}

INSTANTIATE_TEST_SUITE_P(Orderings, Backlog,
                         ::testing::Values(model::Ordering::per_source, model::Ordering::fifo,
                                           model::Ordering::relaxed));
INSTANTIATE_TEST_SUITE_P(Orderings, FairBacklog,
                         ::testing::Values(model::Ordering::per_source, model::Ordering::relaxed));

class Deduplication : public ::testing::TestWithParam<model::Storage> {
 protected:
  Scenario scenario_{{.storage = GetParam(), .max_bytes = 2000}};
};

TEST_P(Deduplication, RequestSentAgainIsStoredOnceEvenIfTheQueueIsFull) {
  Publisher& publisher = scenario_.stream("c");
  for (int i = 0; i < 2; ++i) send_numbered(scenario_, publisher, "p", 1, 1500);
  EXPECT_EQ(publisher.confirmed, 2);
  EXPECT_EQ(publisher.duplicates, 1);
  EXPECT_EQ(scenario_.queue.totals().backlog_messages, 1);
}

TEST_P(Deduplication, IsScopedToTheClient) {
  for (const char* client : {"a", "b"}) send_numbered(scenario_, scenario_.stream(client), "p", 1);
  EXPECT_EQ(scenario_.queue.totals().backlog_messages, 2);
}

TEST_P(Deduplication, GapIsRefused) {
  for (const std::uint64_t sequence : {std::uint64_t{2}, UINT64_MAX}) {
    Publisher& publisher = scenario_.stream("c");
    send_numbered(scenario_, publisher, "p", sequence);
    EXPECT_EQ(publisher.refusal, Reason::sequence_gap);
  }
}

TEST_P(Deduplication, RefusedRequestKeepsItsSequence) {
  send_numbered(scenario_, scenario_.stream("c"), "p", 1, 5000);
  send_numbered(scenario_, scenario_.stream("c"), "p", 1);
  EXPECT_EQ(scenario_.queue.totals().backlog_messages, 1);
}

TEST_P(Deduplication, OfTwoPausedCopiesOneIsStored) {
  scenario_.publish("c", "s", 1, 1500);
  for (int i = 0; i < 2; ++i) send_numbered(scenario_, scenario_.stream("c"), "p", 1, 400);
  scenario_.work(scenario_.join(1));
  EXPECT_EQ(scenario_.queue.totals().backlog_messages, 1);
  EXPECT_EQ(scenario_.publishers.back().duplicates, 1);
}

INSTANTIATE_TEST_SUITE_P(Storages, Deduplication,
                         ::testing::Values(model::Storage::memory, model::Storage::durable));

TEST(Durable, CopyOfARequestWhoseCommitFailsIsNotConfirmed) {
  Slow scenario;
  for (int i = 0; i < 2; ++i) send_numbered(scenario, scenario.stream("c"), "p", 1);
  scenario.fail();
  EXPECT_EQ(scenario.publishers.back().refusal, Reason::disk_failed);
  send_numbered(scenario, scenario.stream("c"), "p", 1);
  scenario.commit();
  EXPECT_EQ(scenario.journal.unacked.size(), 1);
}

TEST(Producers, ClientThatInventsIdsForgetsOnlyItsOwn) {
  core::Producers producers(4);
  producers.set("quiet", "p", {7});
  for (int i = 0; i < 100; ++i) {
    producers.set("busy", "kept", {static_cast<std::uint64_t>(i) + 1});
    producers.set("busy", std::to_string(i), {1});
  }
  std::vector<std::string> known;
  producers.for_each([&](auto, std::string_view id, auto) { known.emplace_back(id); });
  EXPECT_THAT(known, ElementsAre("98", "kept", "99", "p"));
  EXPECT_EQ(producers.last("quiet", "p").sequence, 7);
  EXPECT_EQ(producers.last("busy", "97").sequence, 0);
}

TEST(SpanList, BehavesLikeAListOfSingleMessages) {
  std::mt19937_64 random(1);
  core::SpanList list;
  std::deque<core::Span> expected;
  model::MessageId next{1};
  const auto add_some = [&](core::SpanList& to, std::deque<core::Span>& singles) {
    for (std::uint64_t spans = random() % 600; spans > 0; --spans) {
      next = random() % 50 == 0 ? model::MessageId{random() >> 8} : next + random() % 3 * (random() % 5000);
      const core::Span span{next, 1 + random() % 4 / 3 * (random() % 9), random() % 9 == 0 ? UINT32_MAX : 0,
                            random() % 9 == 0};
      to.push_back(span);
      for (; next < span.end(); next = next + 1)
        singles.push_back({next, 1, span.failures, span.delivered_before});
    }
  };
  for (int round = 0; round < 100; ++round) {
    add_some(list, expected);
    core::SpanList earlier;
    std::deque<core::Span> front;
    if (round % 3 == 0) add_some(earlier, front);
    list.prepend(std::move(earlier));
    expected.insert(expected.begin(), front.begin(), front.end());
    for (std::uint64_t pops = round == 99 ? UINT64_MAX : random() % 900; pops > 0 && !expected.empty();
         --pops) {
      core::Span first = list.front();
      const std::uint64_t count = 1 + random() % std::exchange(first.count, 1);
      for (std::uint64_t i = 0; i < count; ++i, first.first = first.first + 1, expected.pop_front())
        ASSERT_EQ(first, expected.front());
      list.pop_front(count);
    }
  }
  EXPECT_TRUE(list.empty());
  EXPECT_EQ(list.memory_bytes(), 0);
}

}  // namespace
}  // namespace fairlane::testing
