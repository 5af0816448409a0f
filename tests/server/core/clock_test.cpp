// Steps of the wall clock while a queue is running.
#include <gtest/gtest.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;

class WallClockStep : public ::testing::TestWithParam<std::tuple<model::Storage, std::chrono::hours>> {
 protected:
  std::uint64_t backlog() const { return scenario_.queue.totals().backlog_messages; }

  void step(int direction) {
    scenario_.now.wall += direction * std::get<1>(GetParam());
    scenario_.advance();
  }

  Scenario scenario_{{.storage = std::get<0>(GetParam()), .message_ttl = 1h}};
};

TEST_P(WallClockStep, LeavesEachMessageItsTimeToLive) {
  scenario_.publish("c", "before", 1);
  scenario_.pass(1min);
  step(+1);
  scenario_.publish("c", "during", 1);
  scenario_.pass(1min);
  step(-1);
  scenario_.publish("c", "after", 1);
  scenario_.pass(57min);
  for (std::uint64_t left = 3; left > 0; --left) {
    scenario_.pass(59s);
    EXPECT_EQ(backlog(), left);
    scenario_.pass(1s);
    EXPECT_EQ(backlog(), left - 1);
  }
}

TEST_P(WallClockStep, ChangesNoAge) {
  scenario_.publish("c", "s", 1);
  scenario_.pass(5min);
  step(+1);
  EXPECT_EQ(scenario_.client_stats().at("c").oldest_wait, 5min);
  std::vector<model::Duration> listed;
  scenario_.queue.inspect({}, scenario_.now, [&](const core::Inspection& inspection, const auto& all) {
    listed = {inspection.sources(all, std::nullopt, {.size = 1}).entries.at(0).oldest_wait,
              inspection.clients(all, {.size = 1}).entries.at(0).oldest_wait};
  });
  EXPECT_EQ(listed, std::vector<model::Duration>(2, 5min));
}

TEST_P(WallClockStep, ChangesNoDelayOfAMessageThatHasLeftTheMemory) {
  core::Publication delayed;
  delayed.add("s", make_run({"m"}), 10min);
  scenario_.publish("c", "s", 1);
  scenario_.queue.publish(scenario_.stream("c"), std::move(delayed), scenario_.now);
  scenario_.advance();
  scenario_.pass(1min);
  step(+1);
  Worker& worker = scenario_.join(10);
  scenario_.work(worker);
  scenario_.pass(9min - 1s);
  EXPECT_EQ(worker.received, 1);
  scenario_.pass(1s);
  EXPECT_EQ(worker.received, 2);
}

INSTANTIATE_TEST_SUITE_P(ForwardAndBack, WallClockStep,
                         ::testing::Combine(::testing::Values(model::Storage::memory,
                                                              model::Storage::durable),
                                            ::testing::Values(48h, -48h)));

}  // namespace
}  // namespace fairlane::testing
