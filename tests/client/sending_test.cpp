// The producer's parts that need no network, checked against protobuf's own parser.
#include <fairlane/v1/broker.pb.h>
#include <gtest/gtest.h>

#include <random>

#include "client/src/outage.hpp"
#include "client/src/outbox.hpp"

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

// Source, payload, and the header "h".
using Sent = std::tuple<std::string, std::string, std::string>;

std::vector<Sent> parse(const Bytes& frame) {
  v1::PublishRequest request;
  EXPECT_TRUE(request.ParseFromString(std::string(frame.view)));
  EXPECT_EQ(request.queue(), "q");
  std::vector<Sent> messages;
  for (const v1::Batch& batch : request.batches()) {
    for (const v1::Message& message : batch.messages()) {
      const auto header = message.headers().find("h");
      messages.emplace_back(batch.source(), message.payload(),
                            header == message.headers().end() ? "" : header->second);
    }
  }
  return messages;
}

bool add(Outbox& outbox, const std::string& payload) { return outbox.add({payload, "", {}}); }

TEST(Outbox, AMessageLeavesAtOnceWhenIdleAndOtherwiseWithItsNeighbours) {
  Outbox outbox("q", "me", 1 << 20);
  add(outbox, "a");
  EXPECT_EQ(parse(outbox.take().value()).size(), 1);
  add(outbox, "b");
  add(outbox, "c");
  EXPECT_FALSE(outbox.take());
  ASSERT_TRUE(outbox.confirm(1));
  EXPECT_EQ(parse(outbox.take().value()), (std::vector<Sent>{{"me", "b", ""}, {"me", "c", ""}}));
  add(outbox, "d");
  outbox.expedite();
  EXPECT_TRUE(outbox.take());
  EXPECT_FALSE(outbox.confirm(4));
}

TEST(Outbox, AFrameOfUnprovenSizeWaitsForThoseAhead) {
  Outbox outbox("q", "me", 4000);
  add(outbox, "small");
  ASSERT_TRUE(outbox.take());
  for (int i = 0; i < 3; ++i) add(outbox, std::string(900, 'x'));
  EXPECT_FALSE(outbox.take());
  ASSERT_TRUE(outbox.confirm(1));
  EXPECT_TRUE(outbox.take());
  EXPECT_FALSE(outbox.take());
  add(outbox, std::string(900, 'x'));
  ASSERT_TRUE(outbox.confirm(2));
  EXPECT_TRUE(outbox.take());
  EXPECT_TRUE(outbox.take());
}

TEST(Outbox, ItIsBoundedYetTakesAMessageOfAnySize) {
  Outbox outbox("q", "me", 1000);
  EXPECT_TRUE(add(outbox, std::string(5000, 'x')));
  EXPECT_FALSE(add(outbox, std::string(100, 'x')));
  ASSERT_TRUE(outbox.take() && outbox.confirm(1));
  std::size_t taken = 0;
  while (add(outbox, "12345678")) ++taken;
  EXPECT_GT(taken, 50);
  EXPECT_LT(taken, 125);
}

TEST(Outbox, WhatIsConfirmedIsWhatWasAddedThroughAnyRewindsAndSplits) {
  for (unsigned seed = 0; seed < 60; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    const auto below = [&](std::size_t limit) { return random() % limit; };
    Outbox outbox("q", "me", std::size_t{1} << below(19));
    std::vector<Sent> added;
    std::vector<Sent> stored;
    std::deque<Bytes> on_the_wire;
    std::uint64_t stream_total = 0;
    for (int step = 0; step < 1500 || !outbox.empty(); ++step) {
      const std::size_t action = below(100);
      if (action < 70 && step < 1500) {
        const std::string source(below(3), 's');
        const std::string payload(below(std::size_t{1} << below(12)), static_cast<char>(step));
        const std::string value(below(4) == 0 ? below(200) : 0, 'v');
        const Header header{"h", value};
        if (outbox.add({payload, source, {&header, value.empty() ? 0U : 1U}})) {
          added.emplace_back(source.empty() ? "me" : source, payload, value);
        }
      } else if (action < 88) {
        if (const std::optional<Bytes> frame = outbox.take()) on_the_wire.push_back(*frame);
      } else if (action < 97 && !on_the_wire.empty()) {
        for (Sent& message : parse(on_the_wire.front())) stored.push_back(std::move(message));
        on_the_wire.pop_front();
        ASSERT_TRUE(outbox.confirm(++stream_total));
        ASSERT_EQ(outbox.confirmed(), stored.size());
      } else if (action >= 97 && !outbox.empty()) {
        on_the_wire.clear();
        stream_total = 0;
        outbox.rewind();
        if (below(20) == 0) outbox.lower_frame_limit();
        outbox.split_refused();
      }
    }
    ASSERT_TRUE(stored == added);
  }
}

TEST(Outage, WaitsGrowUntilTheTimeIsUp) {
  const ConnectionOptions options{.server = "broker:1", .give_up_after = 10s};
  const Status refused(Code::unavailable,
                       "failed to connect to all addresses; last error: Connection refused");
  Outage outage(options);
  Time now;
  std::vector<Duration> waits;
  outage.attempt(now);
  while (const std::optional<Time> retry_at = outage.failed(refused, now)) {
    waits.push_back(*retry_at - now);
    // A broker that takes calls and drops them at once is still out.
    now = *retry_at;
    outage.connected(now);
  }
  EXPECT_EQ(now - Time(), 10s);
  EXPECT_LE(waits.front(), 20ms);
  EXPECT_GE(waits[waits.size() - 2], 1s);
  EXPECT_EQ(outage.error().message(),
            "cannot reach the broker at broker:1 after 10s (Connection refused): start fairlaned there, or "
            "correct the server address");

  outage.connected(now);
  EXPECT_TRUE(outage.failed(refused, now + 1h));
}

}  // namespace
}  // namespace fairlane::detail
