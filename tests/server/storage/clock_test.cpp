// The age of stored messages when the wall clock is set, and after restarts and reboots.
#include <gmock/gmock.h>

#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;

const model::QueueConfig timed{
    .name = "q", .storage = model::Storage::durable, .max_bytes = 1 << 30, .ack_timeout = 12h};

class StoredTime : public ::testing::TestWithParam<std::chrono::hours> {
 protected:
  StoredTime() { rig_.emplace(*files_, timed); }

  void publish(const std::string& source, model::Duration delay = {}) {
    core::Publication publication;
    // Large enough for each to have a segment and an index of its own.
    publication.add(source, make_run({std::string(1000, 'x')}), delay);
    EXPECT_EQ(rig_->publish(std::move(publication)), std::nullopt);
  }

  void pass(model::Duration time) { rig_->pass(time); }

  void step(int direction) {
    rig_->now.wall += direction * GetParam();
    pass(0s);
  }

  void restart(bool reboot, model::Duration steady, model::Duration wall) {
    storage::Clocks clocks = rig_->clocks;
    clocks.boot += reboot ? 1 : 0;
    clocks.now = {reboot ? model::Time() : clocks.now.steady + steady, clocks.now.wall + wall};
    rig_.reset();
    files_ = files_->after_power_cut();
    rig_.emplace(*files_, timed, 1024, clocks);
    pass(0s);
  }

  // The age of each source's oldest message, in the order of the sources' names.
  std::vector<model::Duration> ages() {
    std::vector<model::Duration> found;
    for (const model::SourceInfo& source : rig_->sources()) found.push_back(source.oldest_wait);
    return found;
  }

  std::unique_ptr<FakeFileSystem> files_ = std::make_unique<FakeFileSystem>();
  std::optional<Rig> rig_;
};

TEST_P(StoredTime, IsNotChangedByABriefStepBeforeAReboot) {
  publish("a");
  pass(1min);
  step(+1);
  publish("b");
  pass(1min);
  step(-1);
  restart(true, 0s, 10min);
  publish("c");
  pass(1min);
  restart(true, 0s, 1min);
  EXPECT_THAT(ages(), ElementsAre(14min, 13min, 2min));
}

TEST_P(StoredTime, IsNotChangedByALastingStepWhileTheQueueIsIdle) {
  publish("a");
  pass(1min);
  step(+1);
  pass(1min);
  restart(true, 0s, 10min);
  EXPECT_THAT(ages(), ElementsAre(12min));
}

TEST_P(StoredTime, IsNotChangedByAStepWhileTheBrokerIsDown) {
  publish("a");
  publish("b", 1h);
  restart(false, 10min, 10min + GetParam());
  EXPECT_THAT(ages(), ElementsAre(10min, 10min));
  restart(true, 0s, 10min);
  EXPECT_THAT(ages(), ElementsAre(20min, 20min));

  TestConsumer consumer(*rig_, 10);
  pass(40min - 1s);
  EXPECT_EQ(consumer.held.size(), 1);
  pass(1s);
  EXPECT_EQ(consumer.held.size(), 2);
}

TEST_P(StoredTime, NeverGoesBackWhenAMachineBootsWithAnEarlyClock) {
  publish("a");
  pass(1min);
  publish("b");
  restart(true, 0s, -std::chrono::abs(GetParam()));
  pass(1min);
  EXPECT_THAT(ages(), ElementsAre(2min, 1min));
}

INSTANTIATE_TEST_SUITE_P(ForwardAndBack, StoredTime, ::testing::Values(48h, -48h));

}  // namespace
}  // namespace fairlane::testing
