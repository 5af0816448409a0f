// A consumer gives back what it has not started.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using ::testing::ElementsAre;

std::vector<std::uint64_t> ids_held_by(const Worker& worker) {
  std::vector<std::uint64_t> ids;
  ids.reserve(worker.held.size());
  for (const Received& message : worker.held) ids.push_back(message.id.value);
  return ids;
}

TEST(Release, ReleasedMessagesGoToAnIdleWorkerAsIfNew) {
  for (const auto ordering : {model::Ordering::per_source, model::Ordering::fifo, model::Ordering::relaxed}) {
    Scenario scenario({.ordering = ordering});
    for (int i = 0; i < 4; ++i) scenario.publish("c", std::to_string(i), 1);
    Worker& slow = scenario.join(100);
    const Worker& idle = scenario.join(100);
    scenario.release(slow, 1);

    EXPECT_EQ(slow.released_below, model::Tag{5});
    EXPECT_THAT(ids_held_by(idle), ElementsAre(2, 3, 4));
    for (const Received& message : idle.held) EXPECT_TRUE(message.failures == 0 && !message.redelivered);
  }
}

TEST(Release, TheConsumerGetsNothingUntilItSetsItsWindow) {
  Scenario scenario;
  scenario.publish("c", "s", 3);
  Worker& worker = scenario.join(100);
  scenario.release(worker, 1);
  scenario.publish("c", "other", 1);
  scenario.work(worker);
  EXPECT_TRUE(worker.held.empty());

  scenario.queue.settle(*worker.consumer, {.max_in_flight = 100}, scenario.now);
  scenario.advance();
  EXPECT_THAT(ids_held_by(worker), ElementsAre(2, 3, 4));
}

TEST(Release, ASourceStaysWithTheConsumerThatKeepsItsFirstMessage) {
  Scenario scenario;
  scenario.publish("c", "s", 3);
  Worker& slow = scenario.join(100);
  const Worker& idle = scenario.join(100);
  scenario.release(slow, 1);
  EXPECT_TRUE(idle.held.empty());
  scenario.work(slow);
  EXPECT_THAT(ids_held_by(idle), ElementsAre(2, 3));
}

TEST(Release, ReleasedSourcesDoNotGoBehindTheBacklog) {
  Scenario scenario;
  for (int i = 0; i < 100; ++i) scenario.publish("c", std::to_string(i), 1);
  scenario.release(scenario.join(4), 1);
  EXPECT_THAT(ids_held_by(scenario.join(4)), ElementsAre(2, 3, 4, 5));
}

}  // namespace
}  // namespace fairlane::testing
