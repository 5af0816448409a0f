// The consumer's parts that need no network, checked against protobuf's own encoder and parser.
#include <fairlane/v1/broker.pb.h>
#include <gmock/gmock.h>

#include "client/src/consumer/lost_acks.hpp"
#include "client/src/dispatch/inbox.hpp"
#include "client/src/prefetch/round_trip.hpp"
#include "client/src/prefetch/window.hpp"
#include "client/src/protocol/request.hpp"

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

// A payload is its source followed by its id.
class InboxTest : public testing::Test {
 protected:
  void deliver(const std::string& source, std::uint64_t first_id, std::uint64_t count) {
    v1::ConsumeResponse response;
    v1::Delivery& delivery = *response.add_deliveries();
    delivery.set_source(source);
    delivery.set_first_tag(std::exchange(next_tag, next_tag + count));
    delivery.set_first_id(first_id);
    for (std::uint64_t i = 0; i < count; ++i) {
      delivery.add_messages()->set_payload(source + std::to_string(first_id + i));
    }
    add(response.SerializeAsString());
  }

  void revoke(Tag first, std::uint64_t count) {
    v1::ConsumeResponse response;
    v1::TagRange& tags = *response.add_revoked();
    tags.set_first(first);
    tags.set_count(count);
    add(response.SerializeAsString());
  }

  void add(std::string encoded) { inbox.add(decode_response(Bytes::of(std::move(encoded))).value()); }

  // Everything that may be handled, with a bar between runs of consecutive tags.
  std::string handle(std::string_view nack = "") {
    std::string seen;
    while (inbox.seek()) {
      if (!seen.empty()) seen += "| ";
      while (const Message* message = inbox.next()) {
        EXPECT_EQ(message->payload(), std::string(message->source()) + std::to_string(message->id()));
        seen.append(message->payload()).append(" ");
        if (message->payload() == nack) inbox.block_source();
      }
    }
    EXPECT_EQ(inbox.messages(), 0);
    EXPECT_EQ(inbox.bytes(), 0);
    return seen;
  }

  Inbox inbox;
  Tag next_tag = 1;
};

TEST_F(InboxTest, RevokedMessagesAreSkipped) {
  deliver("a", 1, 3);
  deliver("b", 1, 3);
  revoke(2, 1);
  revoke(4, 2);
  EXPECT_EQ(handle(), "a1 | a3 | b3 ");
}

TEST_F(InboxTest, ANackBlocksOnlyItsSourceUntilTheRevocationComes) {
  deliver("a", 1, 3);
  deliver("b", 1, 1);
  EXPECT_EQ(handle("a2"), "a1 a2 | b1 ");
  deliver("a", 4, 2);
  EXPECT_EQ(handle(), "");

  revoke(2, 2);
  revoke(5, 2);
  deliver("a", 9, 1);
  EXPECT_EQ(handle(), "a9 ");
}

TEST_F(InboxTest, TheNackedTagBeingRevokedUnblocksTheSource) {
  deliver("a", 1, 1);
  EXPECT_EQ(handle("a1"), "a1 ");
  revoke(1, 1);
  deliver("a", 1, 2);
  EXPECT_EQ(handle("a2"), "a1 a2 ");
  revoke(3, 1);
  deliver("a", 3, 1);
  EXPECT_EQ(handle(), "a3 ");
}

TEST_F(InboxTest, ItNoticesWhenANackedMessageIsRevokedWithoutThoseSkippedBehindIt) {
  deliver("a", 1, 3);
  EXPECT_EQ(handle("a1"), "a1 ");
  revoke(2, 2);
  revoke(1, 1);
  EXPECT_FALSE(inbox.skipped_too_much());
  deliver("a", 1, 3);
  EXPECT_EQ(handle("a1"), "a1 ");
  revoke(4, 2);
  EXPECT_TRUE(inbox.skipped_too_much());
}

TEST_F(InboxTest, FieldsMayComeInAnyOrderAndUnknownOnesAreIgnored) {
  using namespace std::string_literals;
  const std::string message = "\x0a\x03old\x48\x01\x0a\x02"s + "a7";
  const std::string delivery = "\x7a\x0b"s + message + "\x50\x05\x20\x07\x18\x01\x12\x01" + "a";
  add("\x18\x01\x0a"s + static_cast<char>(delivery.size()) + delivery);
  EXPECT_EQ(handle(), "a7 ");
  EXPECT_FALSE(decode_response(Bytes::of("\x0a\x02\x7a\x05")));
}

TEST(LostAcks, OnlyRevokedTagsThatWereAckedCount) {
  LostAcks acks;
  for (const Tag tag : {2, 1, 7, 5, 6, 3}) acks.acked({tag, 1});
  acks.name_last(3, 33);
  acks.revoked(std::vector<TagRange>{{4, 1}, {8, 5}});
  EXPECT_TRUE(acks.take_revoked(Time()).ok());
  acks.revoked(std::vector<TagRange>{{2, 5}});
  EXPECT_THAT(acks.take_revoked(Time()).message(), testing::HasSubstr("message 33 and 3 more:"));
  EXPECT_TRUE(acks.take_revoked(Time()).ok());
}

TEST(LostAcks, AnEndingLeavesOnlyRecentAcksInDoubt) {
  const CallResult broken{{Code::unavailable, "Socket closed"}};
  const CallResult orderly{{Code::unavailable, "stopping"}, "shutting_down"};
  LostAcks acks;
  EXPECT_TRUE(acks.unconfirmed(broken, true, Time()).ok());
  acks.acked({1, 1});
  EXPECT_TRUE(acks.take_revoked(Time()).ok());
  EXPECT_EQ(acks.unconfirmed(broken, true, Time()).code(), Code::unavailable);
  EXPECT_EQ(acks.unconfirmed(orderly, false, Time()).code(), Code::unavailable);
  EXPECT_TRUE(acks.unconfirmed(orderly, true, Time()).ok());
  EXPECT_TRUE(acks.unconfirmed(broken, true, Time() + 1h).ok());
}

TEST(Request, AdjacentAcksBecomeOneRange) {
  Request request;
  EXPECT_TRUE(request.empty());
  request.ack({1, 2});
  request.ack({3, 200});
  request.nack(203, 1500ms);
  request.ack({204, 1});
  request.nack(205, std::nullopt);
  request.set_max_in_flight(70'000);

  v1::ConsumeRequest parsed;
  ASSERT_TRUE(parsed.ParseFromString(std::string(request.take().view)));
  EXPECT_EQ(parsed.ShortDebugString(),
            "acks { first: 1 count: 202 } acks { first: 204 count: 1 } "
            "nacks { tags { first: 203 count: 1 } retry_after { seconds: 1 nanos: 500000000 } } "
            "nacks { tags { first: 205 count: 1 } } max_in_flight: 70000");
  EXPECT_TRUE(request.empty());
}

TEST(Request, ManyRangesOrLongReasonsGoInSeveralRequestsInOrder) {
  Request request;
  std::vector<Tag> settled;
  for (Tag tag = 1; tag < 70'000; tag += 2) {
    if (tag < 60'000) {
      request.ack({tag, 1});
    } else {
      request.nack(tag, std::nullopt, std::string(1000, 'r'));
    }
    settled.push_back(tag);
  }
  std::vector<Tag> sent;
  while (!request.empty()) {
    const Bytes bytes = request.take();
    v1::ConsumeRequest parsed;
    ASSERT_TRUE(parsed.ParseFromString(std::string(bytes.view)));
    EXPECT_LE(parsed.acks_size() + parsed.nacks_size(), 10'000);
    EXPECT_LT(bytes.view.size(), 300'000);
    for (const v1::TagRange& tags : parsed.acks()) sent.push_back(tags.first());
    for (const v1::Nack& nack : parsed.nacks()) sent.push_back(nack.tags().first());
  }
  EXPECT_TRUE(sent == settled);
}

class WindowTest : public testing::Test {
 protected:
  // Handles whole windows, and returns the size that results.
  std::uint32_t after_rounds(int rounds, Duration cost, Duration round_trip = 100us,
                             std::size_t bytes = 100) {
    for (int i = 0; i < rounds; ++i) {
      window.received(window.size(), window.size() * bytes);
      window.worked(window.size(), window.size() * cost, 0, round_trip);
    }
    return window.size();
  }

  Window window{65'536, 8 << 20};
};

TEST_F(WindowTest, ASlowHandlerGetsOneOrTwoMessages) {
  EXPECT_EQ(after_rounds(20, 10ms), 1);
  EXPECT_EQ(after_rounds(20, 10ms, 1ms), 2);
}

TEST_F(WindowTest, ItGrowsFastAndShrinksAfterTwoSlowSamples) {
  EXPECT_EQ(after_rounds(6, 50ns), 65'536);
  EXPECT_EQ(after_rounds(1, 10ms), 65'536);
  EXPECT_EQ(after_rounds(1, 10ms), 1);
}

TEST_F(WindowTest, ItCoversALongRoundTrip) { EXPECT_NEAR(after_rounds(10, 1ms, 50ms), 104, 1); }

TEST_F(WindowTest, ItIsBoundedInBytes) { EXPECT_EQ(after_rounds(10, 50ns, 100us, 1 << 20), 8); }

TEST_F(WindowTest, ATrickleDoesNotOpenIt) {
  for (int i = 0; i < 100; ++i) window.worked(1, 50ns, 0, 100us);
  EXPECT_EQ(window.size(), 8);
}

TEST_F(WindowTest, FrequentReleasesKeepItToWhatIsHandledBetweenThem) {
  const auto full = after_rounds(10, 50ns);
  window.released();
  window.worked(20, 1us, 50'000, 100us);
  window.released();
  EXPECT_EQ(window.size(), 20);
  window.worked(20, 1us, 50'000, 100us);
  EXPECT_EQ(window.size(), 20);
  EXPECT_EQ(after_rounds(20, 50ns), full);
}

TEST(RoundTrip, OnlyATagThatNeededTheNewCreditEndsASample) {
  RoundTrip round_trip;
  const Time start;
  round_trip.granted(11, start);
  round_trip.sample(90ms);
  round_trip.granted(16, start + 100ms);
  round_trip.received(11, start + 101ms);
  EXPECT_EQ(round_trip.estimate(), 90ms);
  round_trip.received(12, start + 130ms);
  EXPECT_EQ(round_trip.estimate(), 30ms);
}

}  // namespace
}  // namespace fairlane::detail
