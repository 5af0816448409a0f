// A slow job keeps no prefetched message from other workers, against the real broker.
#include <gmock/gmock.h>

#include "tests/client/harness.hpp"

namespace fairlane::test {
namespace {

// The parameter is the number of threads.
class SlowJobs : public WithBroker, public testing::WithParamInterface<std::uint32_t> {
 protected:
  void publish_each_alone(const std::vector<std::string>& payloads) {
    Producer producer(direct(), "q");
    for (const std::string& payload : payloads) ASSERT_TRUE(is_ok(producer.publish(payload, payload)));
    ASSERT_TRUE(is_ok(producer.flush()));
  }

  bool backlog_falls_to(std::uint64_t messages) {
    return eventually([&] { return queue().backlog_messages == messages; });
  }

  const Consumer::Handler handler = [this](const Message& message) {
    EXPECT_EQ(message.attempt(), 1);
    if (!message.payload().starts_with("slow")) return;
    ++running;
    EXPECT_TRUE(eventually([&] { return may_end.load(); }));
  };
  std::atomic<std::uint32_t> running = 0;
  std::atomic<bool> may_end = false;
};
INSTANTIATE_TEST_SUITE_P(Threads, SlowJobs, testing::Values(1, 4));

TEST_P(SlowJobs, PrefetchedMessagesGoToAnIdleWorker) {
  publish_each_alone(numbered(2000, "early"));
  publish_each_alone(numbered(GetParam(), "slow"));
  publish_each_alone(numbered(2000, "late"));
  Worker stuck(direct(), handler, {.threads = GetParam()});
  ASSERT_TRUE(eventually([&] { return running == GetParam(); }));
  Worker idle(direct(), handler);
  EXPECT_TRUE(backlog_falls_to(GetParam()));

  may_end = true;
  ASSERT_TRUE(backlog_falls_to(0));
  EXPECT_TRUE(is_ok(idle.stop()));
  EXPECT_TRUE(is_ok(stuck.stop()));
  EXPECT_EQ(stuck.seen().size() + idle.seen().size(), 4000 + GetParam());
}

TEST_P(SlowJobs, MessagesThatComeMeanwhileGoToAnIdleWorkerAndTheSlowOneGoesOn) {
  publish_each_alone(numbered(2000, "early"));
  publish_each_alone(numbered(GetParam(), "slow"));
  Worker stuck(direct(), handler, {.threads = GetParam()});
  ASSERT_TRUE(eventually([&] { return running == GetParam(); }));
  publish_each_alone(numbered(100, "meanwhile"));
  Worker idle(direct(), handler);
  EXPECT_TRUE(backlog_falls_to(GetParam()));
  EXPECT_TRUE(is_ok(idle.stop()));

  publish_each_alone(numbered(100, "late"));
  may_end = true;
  ASSERT_TRUE(backlog_falls_to(0));
  EXPECT_TRUE(is_ok(stuck.stop()));
  EXPECT_EQ(stuck.seen().size() + idle.seen().size(), 2200 + GetParam());
}

TEST_P(SlowJobs, ASourceKeepsItsOrder) {
  std::vector<std::string> payloads = numbered(4000);
  payloads[2000] = "slow";
  publish(payloads);
  Worker worker(direct(), handler, {.threads = GetParam()});
  ASSERT_TRUE(eventually([&] { return running == 1; }));
  // A pool with idle threads has no reason to give back what stands behind its own job.
  if (GetParam() == 1) {
    EXPECT_TRUE(eventually([&] { return queue().in_flight_messages == 1; }));
  }

  may_end = true;
  ASSERT_TRUE(worker.sees(payloads.size()));
  EXPECT_EQ(worker.seen(), payloads);
}

}  // namespace
}  // namespace fairlane::test
