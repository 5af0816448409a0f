#include "server/runtime/encoding/queue_snapshot.hpp"

#include <gtest/gtest.h>

#include <random>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

// For each source of a group, the cost and the failures of what it delivers, in order.
auto remains_of(Scenario& scenario, const std::string& group) {
  scenario.log.clear();
  Worker& worker = scenario.join(50, group);
  do {
    scenario.work(worker);
    scenario.pass(std::chrono::seconds(2));
  } while (!worker.held.empty());
  std::map<std::string, std::vector<std::pair<std::uint32_t, std::uint32_t>>> remains;
  for (const Received& message : scenario.log)
    remains[message.client + "/" + message.source].emplace_back(message.cost, message.failures);
  return remains;
}

TEST(QueueSnapshot, AMemoryQueueGoesOnAsItWouldHaveWhereItWas) {
  const std::vector<std::string> groups{"a", "b"};
  for (std::uint32_t seed = 0; seed < 60; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937 random(seed);
    const model::QueueConfig config{
        .ordering = std::array{model::Ordering::per_source, model::Ordering::relaxed,
                               model::Ordering::fifo}[seed % 3],
        .groups = {{"a", 0}, {"b", 1}}};
    Scenario before(config);
    const std::array workers{&before.join(7, "a"), &before.join(2, "b")};
    for (int step = 0; step < 60; ++step) {
      const std::string source = std::to_string(random() % 4);
      const std::size_t count = 1 + random() % 9;
      before.publish(step % 3 == 0 ? "shop" : "mill", source, count, random() % 3000);
      Worker& worker = *workers.at(random() % 2);
      if (random() % 4 == 0 && !worker.held.empty()) before.nack(worker, "no");
      before.work(worker, random() % 7);
    }
    for (Worker* worker : workers)
      before.queue.leave(*worker->consumer, model::Departure::graceful, before.now);
    before.advance();

    Scenario after(config);
    after.now = before.now;
    runtime::import_snapshot(runtime::export_snapshot(before.queue, before.now), after.queue, {}, after.now);
    after.advance();
    EXPECT_EQ(after.queue.next_id(), before.queue.next_id());
    ASSERT_NE(before.queue.totals().backlog_messages, 0);
    EXPECT_EQ(after.queue.totals().backlog_bytes, before.queue.totals().backlog_bytes);
    for (const std::string& group : groups) EXPECT_EQ(remains_of(after, group), remains_of(before, group));
    EXPECT_EQ(after.queue.totals().backlog_messages, 0);
  }
}

auto listing_of(Scenario& scenario) {
  std::vector<std::tuple<model::SourceState, model::Duration, model::Duration, std::string>> rows;
  scenario.queue.inspect({}, scenario.now, [&](const core::Inspection& inspection, const auto& all) {
    const model::PageRequest page{.order = model::PageRequest::Order::name, .size = 10};
    for (const model::SourceInfo& source : inspection.sources(all, std::nullopt, page).entries)
      rows.emplace_back(source.state, source.oldest_wait, source.resumes_in, source.reason);
  });
  return rows;
}

TEST(QueueSnapshot, RetryTimesReasonsAndAgesGoAlongWhateverTheOtherBrokersClocksSay) {
  using namespace std::chrono_literals;
  for (std::uint32_t seed = 0; seed < 30; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937 random(seed);
    const model::QueueConfig config{.ordering = static_cast<model::Ordering>(seed % 3)};
    Scenario before(config);
    for (int source = 0; source < 4; ++source) {
      before.publish("c", std::to_string(source), 1 + random() % 5);
      before.pass(1s);
    }
    Worker& worker = before.join(50);
    for (int nacks = 0; nacks < 6 && !worker.held.empty(); ++nacks) {
      const auto failed = worker.held.begin() + static_cast<int>(random() % worker.held.size());
      const model::Nack nack{{failed->tag, 1}, 1min * (1 + random() % 5), "reason " + std::to_string(nacks)};
      worker.held.erase(failed);
      before.queue.settle(*worker.consumer, {.nacks = {nack}}, before.now);
    }
    before.queue.leave(*worker.consumer, model::Departure::graceful, before.now);
    before.pass(1s);

    Scenario after(config);
    after.now = {before.now.steady + 100h, before.now.wall + (seed % 2 == 0 ? 48h : -48h)};
    runtime::import_snapshot(runtime::export_snapshot(before.queue, before.now), after.queue, {}, after.now);
    after.advance();
    const auto works_off = [](Scenario& scenario, Worker& taker) {
      for (const auto time : {0min, 1min}) {
        for (scenario.pass(time); !taker.held.empty();) scenario.work(taker);
      }
      return listing_of(scenario);
    };
    EXPECT_EQ(listing_of(after), listing_of(before));
    const std::array takers{&after.join(50), &before.join(50)};
    for (int minute = 0; minute < 5; ++minute) {
      EXPECT_EQ(works_off(after, *takers[0]), works_off(before, *takers[1]));
      EXPECT_EQ(after.queue.totals().backlog_messages, before.queue.totals().backlog_messages);
    }
    EXPECT_EQ(after.queue.totals().backlog_messages, 0);
  }
}

}  // namespace
}  // namespace fairlane::testing
