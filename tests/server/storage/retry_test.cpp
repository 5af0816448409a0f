// Retry times and reasons across restarts, in every ordering.
#include <gmock/gmock.h>

#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

class Retry : public ::testing::TestWithParam<model::Ordering> {
 protected:
  Retry() { rig_.emplace(*files_, config_); }

  bool leased() const { return GetParam() == model::Ordering::per_source; }

  void publish(const std::string& source, const std::vector<std::string>& payloads) {
    EXPECT_EQ(rig_->publish(make_publication(source, payloads)), std::nullopt);
  }

  // Restarts in another boot, so that only the wall clock shows how long the broker was down.
  void reboot(model::Duration downtime) {
    rig_->pass(20ms);
    const storage::Clocks clocks{rig_->clocks.boot + 1, {{}, rig_->now.wall + downtime - 20ms}};
    rig_.reset();
    files_ = files_->after_power_cut();
    rig_.emplace(*files_, config_, 1024, clocks);
  }

  // Acks what is delivered once the time has passed.
  std::vector<std::string> take_after(TestConsumer& consumer, model::Duration time) {
    std::vector<std::string> payloads;
    for (rig_->pass(time); !consumer.held.empty(); rig_->pass(0s)) {
      payloads.push_back(consumer.held.begin()->second.message.payload);
      consumer.ack(consumer.held.begin()->first);
    }
    return payloads;
  }

  const model::QueueConfig config_{.name = "q",
                                   .ordering = GetParam(),
                                   .storage = model::Storage::durable,
                                   .max_bytes = 1 << 30,
                                   .ack_timeout = 12h};
  std::unique_ptr<FakeFileSystem> files_ = std::make_unique<FakeFileSystem>();
  std::optional<Rig> rig_;
};

TEST_P(Retry, TimeAndReasonOutlastRebootsAndCompaction) {
  publish("s", {"failed"});
  {
    TestConsumer consumer(*rig_, 10);
    rig_->pass(0s);
    consumer.nack(1, 6h, "no route");
    for (int i = 0; i < 20; ++i) {
      publish("other", {std::string(900, 'x')});
      EXPECT_EQ(take_after(consumer, 1min).size(), 1);
    }
    rig_->pass(10min);
    rig_->pass(30min);
  }
  ASSERT_LT(rig_->store().disk_bytes(), 5000);
  for (const model::Duration left : {4h, 3h}) {
    reboot(1h);
    const model::SourceInfo source = rig_->sources().at(0);
    EXPECT_EQ(std::tie(source.state, source.resumes_in, source.reason),
              std::tuple(model::SourceState::backing_off, left, "no route"));
  }
  TestConsumer consumer(*rig_, 10);
  EXPECT_THAT(take_after(consumer, 1h), IsEmpty());
  EXPECT_THAT(take_after(consumer, 2h - 1ms), IsEmpty());
  EXPECT_THAT(take_after(consumer, 1ms), ElementsAre("failed"));
}

TEST_P(Retry, NeighboursKeepTheirOwnTimes) {
  publish("s", {"0", "1", "2", "3", "4"});
  {
    TestConsumer consumer(*rig_, 10);
    rig_->pass(0s);
    ASSERT_EQ(consumer.held.size(), 5);
    consumer.nack(3, 2h);
    if (!leased()) consumer.nack(2, 0s);
    if (!leased()) consumer.nack(4, 1h);
  }
  reboot(1min);
  TestConsumer consumer(*rig_, 10);
  using Payloads = std::vector<std::string>;
  EXPECT_EQ(take_after(consumer, 0s), leased() ? Payloads() : Payloads({"0", "1", "4"}));
  EXPECT_EQ(take_after(consumer, 59min), leased() ? Payloads() : Payloads({"3"}));
  EXPECT_EQ(take_after(consumer, 1h), leased() ? Payloads({"0", "1", "2", "3", "4"}) : Payloads({"2"}));
}

INSTANTIATE_TEST_SUITE_P(EveryOrdering, Retry,
                         ::testing::Values(model::Ordering::per_source, model::Ordering::fifo,
                                           model::Ordering::relaxed));

}  // namespace
}  // namespace fairlane::testing
