// Clients in a process that forks or exits.
#include <gmock/gmock.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdlib>
#include <optional>

#include "tests/client/harness.hpp"

namespace fairlane::test {
namespace {

using namespace std::chrono_literals;

class ProcessTest : public WithBroker {
 protected:
  // The exit status of a fork that does `work`.
  static int in_child(const std::function<int()>& work) {
    const pid_t child = fork();
    if (child == 0) {
      alarm(30);
      _exit(work());
    }
    int status = -1;
    waitpid(child, &status, 0);
    return status;
  }
};

TEST_F(ProcessTest, AChildOfAConnectedParentIsRefusedAndTheParentGoesOn) {
  std::optional<Producer> producer(std::in_place, direct(), "q");
  producer->publish("before");
  ASSERT_TRUE(is_ok(producer->flush()));
  const int status = in_child([&] {
    Consumer consumer(direct(), "q");
    int accepted = 0;
    for (const Status& outcome :
         {producer->publish("m"), producer->flush(), Producer(direct(), "q").publish("m"),
          consumer.run([](Message&) {}), admin.get_queue("q").status()}) {
      accepted += outcome.message().find("was forked") == std::string::npos ? 1 : 0;
    }
    producer.reset();
    return accepted;
  });
  EXPECT_EQ(status, 0);
  producer->publish("after");
  ASSERT_TRUE(is_ok(producer->flush()));
  EXPECT_THAT(drain(), testing::ElementsAre("before", "after"));
}

TEST_F(ProcessTest, AChildWorksOnceItsParentHasNoClient) {
  publish({"parent"});
  for (int i = 0; i < 5; ++i) {
    const int status = in_child([&] {
      Producer producer(direct(), "q");
      producer.publish("child");
      return producer.flush().ok() ? 0 : 1;
    });
    ASSERT_EQ(status, 0);
  }
  EXPECT_EQ(queue().backlog_messages, 6);
}

TEST(ProducerEnd, TheDestructorWarnsOfUnconfirmedMessagesUnlessTheCallerKnows) {
  const ConnectionOptions nobody{"unix:/nonexistent/socket"};
  testing::internal::CaptureStderr();
  {
    Producer cancelled(nobody, "q");
    cancelled.publish("m");
    cancelled.cancel();
    Producer dropped(nobody, "q", {.linger = 1ms});
    dropped.publish("m");
    dropped.publish("m");
  }
  EXPECT_THAT(testing::internal::GetCapturedStderr(),
              testing::MatchesRegex("fairlane: a producer ended with 2 unconfirmed[^\n]*\n"));
}

TEST(ProducerEnd, ExitWarnsOfUnconfirmedMessages) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const auto publish_and_exit = [] {
    Producer producer({"unix:/nonexistent/socket"}, "q", {.linger = 1ms});
    producer.publish("m");
    std::exit(0);
  };
  EXPECT_EXIT(publish_and_exit(), testing::ExitedWithCode(0), "1 unconfirmed");
}

}  // namespace
}  // namespace fairlane::test
