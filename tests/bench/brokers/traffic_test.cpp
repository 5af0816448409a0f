#include "tests/bench/brokers/traffic.hpp"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <stdexcept>
#include <utility>
#include <vector>

namespace fairlane::bench {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

class TrafficTest : public testing::Test {
 protected:
  TrafficTest() {
    traffic.produce([&](std::string_view payload) { messages.emplace_back(payload); }, [] {});
  }

  std::uint64_t deliver() {
    for (const std::string& message : messages) traffic.receive(message);
    return traffic.count();
  }

  void expect_failure(const std::string& text) {
    EXPECT_THAT([&] { deliver(); }, ThrowsMessage<std::runtime_error>(HasSubstr(text)));
  }

  // With no time, there is one batch.
  Traffic traffic{100, {.batch = 5, .window = 10}, std::chrono::seconds{0}};
  std::vector<std::string> messages;
};

TEST_F(TrafficTest, CountsMessagesThatArriveInOrder) {
  EXPECT_EQ(deliver(), 5);
  EXPECT_NO_THROW(traffic.wait_for_last());
}

TEST_F(TrafficTest, ReportsReordering) {
  std::swap(messages[1], messages[2]);
  expect_failure("message 2 arrived in place of 1");
}

TEST_F(TrafficTest, ReportsALostTail) {
  messages.pop_back();
  expect_failure("5 messages were published, 4 arrived");
}

TEST_F(TrafficTest, ReportsADuplicate) {
  messages.push_back(messages.back());
  expect_failure("message 4 arrived in place of 5");
}

TEST_F(TrafficTest, ReportsAWrongSize) {
  messages[0].resize(3);
  expect_failure("3 bytes");
}

}  // namespace
}  // namespace fairlane::bench
