#include "tests/bench/brokers/traffic.hpp"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>
#include <stdexcept>
#include <thread>
#include <utility>
#include <vector>

#include "tests/bench/brokers/crowd.hpp"
#include "tests/bench/brokers/source_order.hpp"

namespace fairlane::bench {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

class TrafficTest : public testing::Test {
 protected:
  TrafficTest() {
    traffic.subscribed();
    traffic.produce([&](std::string_view payload) { messages.emplace_back(payload); }, [] {});
  }

  std::uint64_t deliver() {
    for (const std::string& message : messages) traffic.receive(message);
    traffic.finish();
    return traffic.outcome().received;
  }

  void expect_failure(const std::string& text) {
    EXPECT_THAT([&] { deliver(); }, ThrowsMessage<std::runtime_error>(HasSubstr(text)));
  }

  // With no time, there is one batch.
  Traffic traffic{{.seconds = 0, .pacing = {.batch = 5, .window = 10}}};
  std::vector<std::string> messages;
};

TEST_F(TrafficTest, CountsMessagesThatArriveInOrder) { EXPECT_EQ(deliver(), 5); }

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

TEST(PayloadsTest, IncompressibleOnesDoNotRecurWithinAMebibyte) {
  Payloads payloads{1024, Content::incompressible};
  std::set<std::string> distinct;
  for (int i = 0; i < 1024; ++i) distinct.emplace(payloads.next(0));
  EXPECT_EQ(distinct.size(), 1024);
}

TEST(PayloadsTest, KeepTheirSizeAndStampWhenThePoolStartsOver) {
  Payloads payloads{999'999, Content::incompressible};
  for (std::uint64_t stamp = 0; stamp < 10; ++stamp) {
    const std::string_view payload = payloads.next(stamp);
    EXPECT_EQ(payload.size(), 999'999);
    EXPECT_EQ(Payloads::stamp_of(payload), stamp);
  }
}

// Delivers from six messages that were dealt to two sources, and returns the complaint.
std::string complaint_about(const std::vector<std::uint64_t>& numbers, std::size_t size = 100,
                            const std::string& source = "") try {
  Payloads payloads{size, Content::repeated};
  SourceOrder order{100, 2, 6};
  for (const std::uint64_t number : numbers) {
    order.receive(source.empty() ? order.source_of(number) : source, payloads.next(number));
  }
  return "";
} catch (const std::runtime_error& error) {
  return error.what();
}

TEST(SourceOrderTest, LetsSourcesOvertakeEachOther) { EXPECT_EQ(complaint_about({1, 3, 0, 5, 2, 4}), ""); }

TEST(SourceOrderTest, ReportsEveryKindOfWrongMessage) {
  EXPECT_EQ(complaint_about({0, 1, 4}), "message 4 arrived in place of 2");
  EXPECT_EQ(complaint_about({0, 1, 1}), "message 1 arrived in place of 3");
  EXPECT_EQ(complaint_about({0, 2, 4, 6}), "message 6 was never published");
  EXPECT_EQ(complaint_about({0}, 99), "a message has 99 bytes, not 100");
  EXPECT_EQ(complaint_about({0}, 100, "s1"), "message 0 did not come from source s0");
}

TEST(PacedTrafficTest, CountsLatencyFromWhenAMessageWasDueAndNotFromWhenItWasSent) {
  Traffic traffic{{.seconds = 0.001, .pacing = {.batch = 1, .rate = 10'000}}};
  traffic.subscribed();
  traffic.produce(
      [&](std::string_view payload) {
        std::this_thread::sleep_until(traffic.due(0) + std::chrono::milliseconds{20});
        traffic.receive(payload);
      },
      [] {});
  traffic.finish();
  EXPECT_EQ(traffic.outcome().received, 10);
  EXPECT_GE(traffic.outcome().median_latency, 0.019);
}

TEST(ForkedTest, SharesMemoryAndPassesOnAFailure) {
  const Shared<int> number;
  const Forked writer{[&] { *number = 7; }};
  Forked::await({&writer}, std::chrono::minutes{1});
  EXPECT_EQ(*number, 7);
  const Forked failing{[] { throw std::runtime_error("as the test intends"); }};
  const Forked stuck{[] { Semaphore().acquire(); }};
  EXPECT_THAT(
      [&] {
        Forked::await({&stuck, &failing}, std::chrono::minutes{1});
      },
      ThrowsMessage<std::runtime_error>(HasSubstr("failed")));
  EXPECT_THAT([&] { Forked::await({&stuck}, {}); }, ThrowsMessage<std::runtime_error>(HasSubstr("stalled")));
}

// One batch of six messages from a producer with two sources, delivered in this order to two consumers.
std::string crowd_complaint(const std::vector<int>& order, Crowd::Order rule = Crowd::Order::kept) try {
  Crowd crowd{{.seconds = 0, .pacing = {.batch = 6}, .consumers = 2, .sources = 2}, rule};
  std::vector<std::string> messages;
  crowd.produce(0, [&](std::string_view payload, std::uint32_t) { messages.emplace_back(payload); });
  for (const int index : order) crowd.receive(index % 2, messages[index]);
  crowd.finish();
  return "";
} catch (const std::runtime_error& error) {
  return error.what();
}

TEST(CrowdTest, ChecksEachSourceAndTheCount) {
  EXPECT_EQ(crowd_complaint({1, 3, 0, 5, 2, 4}), "");
  EXPECT_EQ(crowd_complaint({0, 1, 4, 3, 2, 5}), "message 2 of source 0 arrived in place of 1");
  EXPECT_EQ(crowd_complaint({0, 1, 2, 3, 4, 5, 5}), "message 2 of source 1 arrived in place of 3");
  EXPECT_EQ(crowd_complaint({0, 1, 2, 3, 4}), "6 messages were published, 5 arrived");
  EXPECT_EQ(crowd_complaint({5, 4, 3, 2, 1, 0}, Crowd::Order::lost), "");
  EXPECT_EQ(crowd_complaint({5, 4}, Crowd::Order::lost), "6 messages were published, 2 arrived");
}

}  // namespace
}  // namespace fairlane::bench
