#include <gtest/gtest.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using model::Reason;

constexpr std::uint64_t megabyte = 1'000'000;

core::Limits limits_with(std::uint32_t core::Limits::*field, std::uint32_t value) {
  core::Limits limits = roomy_limits;
  limits.*field = value;
  return limits;
}

Publisher& flood(Scenario& scenario, const std::string& client) {
  Publisher& publisher = scenario.stream(client);
  while (!publisher.paused()) scenario.send(publisher, "s", 1, 1000);
  return publisher;
}

TEST(Run, SizeIsThePayloadLengthAtEveryFramingBoundary) {
  for (const std::uint32_t boundary : {0U, 128U, 4096U, 16'384U, 2'097'152U}) {
    for (std::uint32_t size = boundary < 8 ? 0 : boundary - 8; size < boundary + 8; ++size) {
      EXPECT_EQ(model::message_size(static_cast<std::uint32_t>(encode_entry(std::string(size, 'x')).size())),
                size);
    }
  }
  EXPECT_EQ(model::message_cost(0), 1);
  EXPECT_EQ(model::message_cost(4096), 1);
  EXPECT_EQ(model::message_cost(4097), 2);
}

TEST(Run, PrefixKeepsToCostAndBytesButIsNeverEmpty) {
  const model::RunRef run = make_run({std::string(5000, 'a'), "b", "c", std::string(9000, 'd')});
  EXPECT_EQ(run->prefix(0, 4, 1, 1 << 20).cost, 2);
  EXPECT_EQ(run->prefix(0, 4, 6, 1 << 20).count, 3);
  EXPECT_EQ(run->prefix(0, 4, 7, 1 << 20).count, 4);
  EXPECT_EQ(run->prefix(0, 4, 100, 10).count, 1);
  EXPECT_EQ(run->prefix(1, 4, 100, 10).count, 2);
  EXPECT_EQ(run->size(1, 4), 9002);
}

TEST(Admission, OneClientCannotTakeTheBrokersMemoryThroughManyQueues) {
  Scenario scenario;
  scenario.budget.limit = megabyte;
  std::list<Publisher> streams;
  std::list<core::Queue> queues;
  for (int i = 0; i < 200; ++i) {
    core::Queue& queue = queues.emplace_back(Scenario::with_defaults({}), roomy_limits, scenario.budget);
    Publisher& stream = streams.emplace_back("hog", Publisher::WhenFull::pause);
    while (!stream.paused())
      queue.publish(stream, make_publication("s", {std::string(1000, 'x')}), scenario.now);
    // A worker may publish to the next queue although it has flooded the first.
    EXPECT_TRUE(i > 2 || stream.confirmed > 0) << i;
  }
  EXPECT_GT(scenario.budget.free_memory(), megabyte / 20);
  EXPECT_EQ(scenario.publish("hog", "s", 1, 40'000), Reason::memory_full);
  EXPECT_EQ(scenario.publish("quiet", "s", 1, 40'000), std::nullopt);
}

TEST(Admission, ManyFloodsInTurnLeaveRoomForAClientThatHoldsLittle) {
  Scenario scenario;
  scenario.budget.limit = 8 * megabyte;
  std::list<Publisher> streams;
  std::list<core::Queue> queues;
  for (int i = 0; i < 20; ++i) {
    core::Queue& queue = queues.emplace_back(Scenario::with_defaults({}), roomy_limits, scenario.budget);
    Publisher& stream = streams.emplace_back("hog" + std::to_string(i), Publisher::WhenFull::pause);
    while (!stream.paused())
      queue.publish(stream, make_publication("s", {std::string(40'000, 'x')}), scenario.now);
  }
  for (int i = 0; i < 20; ++i) EXPECT_EQ(scenario.publish("quiet", "s", 1, 1000), std::nullopt) << i;
}

TEST(Deduplication, AClientAtItsLimitDisplacesOnlyItsOwnIds) {
  Scenario scenario({.storage = model::Storage::durable},
                    limits_with(&core::Limits::max_producers_per_client, 20));
  const auto send = [&](const std::string& client, int id, std::uint64_t sequence) {
    core::Publication publication = make_publication("s", {"x"});
    publication.producer_id = std::to_string(id);
    publication.sequence = sequence;
    Publisher& publisher = scenario.stream(client);
    scenario.queue.publish(publisher, std::move(publication), scenario.now);
    scenario.advance();
    return publisher.refusal;
  };
  send("quiet", 0, 1);
  for (int id = 0; id < 50; ++id) send("hog", id, 1);
  EXPECT_EQ(scenario.budget.account("hog")->producers, 20);
  EXPECT_EQ(scenario.budget.hits[model::Limit::producers_per_client], 30);
  EXPECT_EQ(send("hog", 29, 2), Reason::sequence_gap);
  EXPECT_EQ(send("hog", 30, 2), std::nullopt);
  EXPECT_EQ(send("quiet", 0, 2), std::nullopt);
}

TEST(Consumer, ThatCutsItsMessagesIntoManyRangesIsEndedOnlyWhenMemoryIsShort) {
  Scenario scenario({}, limits_with(&core::Limits::max_tag_ranges, 500));
  scenario.publish("c", "s", 4000);
  const Worker& worker = scenario.join(4000);
  const auto ack_every_other = [&](std::uint64_t from, std::uint64_t to) {
    model::Settlement settlement;
    for (; from < to; from += 2) settlement.acks.push_back({{from}, 1});
    return scenario.queue.settle(*worker.consumer, settlement, scenario.now);
  };
  const std::int64_t before = scenario.budget.bookkeeping;
  EXPECT_FALSE(ack_every_other(2, 2000));
  EXPECT_GT(scenario.budget.bookkeeping - before, 500 * sizeof(core::InFlightRange));
  scenario.budget.limit = scenario.budget.used;
  EXPECT_FALSE(ack_every_other(1, 100));
  EXPECT_EQ(ack_every_other(2000, 4000).value().limit, model::Limit::memory);
}

TEST(Consumer, ExtendsEveryMessageOfRangesThatOverlap) {
  Scenario scenario({.ordering = model::Ordering::relaxed});
  scenario.publish("c", "s", 10);
  const Worker& worker = scenario.join(10);
  scenario.pass(Scenario::ack_timeout / 2);
  scenario.queue.settle(*worker.consumer, {.extensions = {{{5}, 4}, {{99}, 0}, {{2}, 5}, {{3}, 1}}},
                        scenario.now);
  scenario.log.clear();
  scenario.pass(Scenario::ack_timeout / 2);
  const auto extended = [](const Received& message) {
    return message.tag.value >= 2 && message.tag.value <= 8;
  };
  EXPECT_EQ(std::count_if(worker.held.begin(), worker.held.end(), extended), 7);
  EXPECT_EQ(scenario.log.size(), 3);
}

TEST(Admission, FloodsArePausedWhileOthersGetIn) {
  Scenario scenario({.max_bytes = megabyte});
  flood(scenario, "first");
  EXPECT_NEAR(static_cast<double>(scenario.queue.totals().memory_bytes), 0.8 * megabyte, 2000);
  EXPECT_EQ(scenario.publish("first", "other", 1), Reason::queue_full) << "another call buys no more room";
  flood(scenario, "second");
  EXPECT_EQ(scenario.publish("quiet", "s", 10, 100), std::nullopt);
  EXPECT_EQ(scenario.queue.totals().paused_publishers, 2);
}

TEST(Admission, PausedStreamsOfAClientTakeTurnsAsAcksFreeSpace) {
  Scenario scenario({.max_bytes = megabyte});
  Publisher& first = flood(scenario, "c");
  Publisher& second = flood(scenario, "c");
  for (int i = 0; i < 20; ++i) scenario.send(first, "s", 1, 1000);
  first.confirmed = 0;
  scenario.work(scenario.join(4));
  EXPECT_EQ(second.confirmed, 1);
  EXPECT_EQ(first.confirmed, 3);
}

TEST(Admission, SmallRequestsDoNotKeepALargeOneOut) {
  Scenario scenario({.max_bytes = megabyte});
  Publisher& small = flood(scenario, "small");
  Publisher& large = scenario.stream("large");
  scenario.send(large, "s", 1, megabyte / 2);
  ASSERT_TRUE(large.paused());
  Worker& worker = scenario.join(1);
  for (int i = 0; i < 400; ++i) {
    scenario.send(small, "s", 1, 1000);
    scenario.work(worker);
  }
  EXPECT_EQ(large.confirmed, 1);
}

TEST(Admission, RequestThatCanNeverFitIsRefusedAfterThoseBeforeIt) {
  Scenario scenario({.max_bytes = megabyte});
  Publisher& publisher = flood(scenario, "c");
  const int before = publisher.confirmed;
  scenario.send(publisher, "s", 1, megabyte);
  scenario.send(publisher, "s", 1);
  EXPECT_EQ(publisher.refusal, std::nullopt);
  scenario.work(scenario.join(10));
  EXPECT_EQ(publisher.refusal, Reason::request_too_large);
  scenario.send(publisher, "s", 1);
  EXPECT_EQ(publisher.confirmed, before + 1);
}

TEST(Admission, WaitsForMemoryThatAnotherQueueFrees) {
  Scenario scenario;
  scenario.budget.limit = scenario.budget.used = megabyte;
  EXPECT_EQ(scenario.publish("c", "s", 1), Reason::memory_full);
  Publisher& publisher = scenario.stream("c");
  scenario.send(publisher, "s", 1);
  scenario.budget.used = 0;
  ASSERT_LT(scenario.queue.next_deadline(), scenario.now.steady + 1s);
  scenario.pass(scenario.queue.next_deadline() - scenario.now.steady);
  EXPECT_EQ(publisher.confirmed, 1);
}

TEST(Admission, SourceLimitHoldsBackOneClientsNewSourcesOnly) {
  Scenario scenario({}, limits_with(&core::Limits::max_sources, 2));
  scenario.publish("c", "1", 1);
  scenario.publish("c", "2", 1);
  EXPECT_EQ(scenario.publish("c", "3", 1), Reason::too_many_sources);
  EXPECT_EQ(scenario.publish("c", "2", 1), std::nullopt);
  EXPECT_EQ(scenario.publish("other", "3", 1), std::nullopt);
  scenario.work(scenario.join(10));
  EXPECT_EQ(scenario.publish("c", "3", 1), std::nullopt);
}

TEST(Clients, IdleOnesMakeWayAtTheLimit) {
  Scenario scenario({}, limits_with(&core::Limits::max_clients, 2));
  Worker& worker = scenario.join(10);
  scenario.publish("a", "s", 1);
  EXPECT_EQ(scenario.publish("b", "s", 1), Reason::too_many_clients);
  scenario.work(worker);
  EXPECT_EQ(scenario.publish("b", "s", 1), std::nullopt);
}

TEST(Clients, PublishersAtTheLimitLeaveAsManyPlacesForConsumers) {
  Scenario scenario({}, limits_with(&core::Limits::max_clients, 2));
  for (const char* client : {"a", "b"}) scenario.publish(client, "s", 1);
  const auto joins = [&](const char* client) {
    Worker& worker = scenario.workers.emplace_back(scenario.log);
    return scenario.queue.subscribe({.client = client, .max_in_flight = 1}, worker).index() == 0;
  };
  EXPECT_TRUE(joins("x") && joins("y") && joins("a"));
  EXPECT_FALSE(joins("z"));
  EXPECT_EQ(scenario.publish("x", "s", 1), Reason::too_many_clients)
      << "consuming is no way in for publishers";
}

TEST(Clients, OverflowIsSummedAndIdleClientsGiveTheirLabelBack) {
  Scenario scenario({}, limits_with(&core::Limits::max_client_labels, 2));
  Worker& worker = scenario.join(100);
  for (const char* client : {"a", "b", "c"}) scenario.publish(client, "s", 2, 5);
  auto clients = scenario.client_stats();
  EXPECT_EQ(clients.size(), 3);
  EXPECT_EQ(scenario.queue.stats(scenario.now).publishers.front().second.bytes, 10);
  EXPECT_EQ(clients["(other)"].backlog, 4);
  EXPECT_EQ(clients["worker"].counters.consumed, 6);

  scenario.work(worker);
  scenario.pass(roomy_limits.client_idle_timeout);
  scenario.publish("d", "s", 1);
  clients = scenario.client_stats();
  EXPECT_FALSE(clients.contains("a"));
  EXPECT_TRUE(clients.contains("d"));
  EXPECT_EQ(clients["(other)"].counters.finished[0], 4);
}

TEST(Queue, MaxBytesHoldsAfterTheFirstGroupIsRemoved) {
  for (std::uint64_t max_bytes = 1000; max_bytes < 2000; max_bytes += 20) {
    Scenario scenario({.max_bytes = max_bytes});
    scenario.change([](model::QueueConfig& config) { config.groups.emplace("second", config.next_group++); });
    scenario.change([](model::QueueConfig& config) { config.groups.erase("default"); });
    for (int client = 0; client < 10; ++client) scenario.publish(std::to_string(client), "s", 1);
    ASSERT_LE(scenario.queue.totals().memory_bytes, max_bytes);
  }
}

TEST(Queue, ClosingEndsEveryoneAndFreesEverything) {
  Scenario scenario({.max_bytes = megabyte});
  const Worker& worker = scenario.join(5);
  const Publisher& publisher = flood(scenario, "c");
  scenario.queue.close({Reason::unknown_queue, "deleted"}, {});
  EXPECT_EQ(worker.ended, Reason::unknown_queue);
  EXPECT_EQ(publisher.refusal, Reason::unknown_queue);
  EXPECT_EQ(scenario.budget.used, core::Source::footprint("s")) << "the source goes with the queue";
}

}  // namespace
}  // namespace fairlane::testing
