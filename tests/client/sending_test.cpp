// The producer's parts that need no network, checked against protobuf's own parser.
#include <fairlane/v1/broker.pb.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <map>
#include <random>

#include "client/src/connection/reconnect_policy.hpp"
#include "client/src/producer/outbox.hpp"

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

// Source, payload, and the header "h".
using Sent = std::tuple<std::string, std::string, std::string>;

v1::PublishRequest decode(const SequencedRequest& numbered) {
  v1::PublishRequest request;
  EXPECT_TRUE(request.ParseFromString(std::string(numbered.body.view) + numbered.tail));
  EXPECT_EQ(request.queue(), "q");
  return request;
}

std::vector<Sent> parse(const SequencedRequest& numbered) {
  const v1::PublishRequest request = decode(numbered);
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

TEST(Outbox, AFrameHasAtMostTwoThousandBatchesHoweverSmall) {
  Outbox outbox("q", "me", 1 << 30);
  for (int i = 0; i < 250'000; ++i) ASSERT_TRUE(outbox.add({"", i % 2 == 0 ? "a" : "b", {}}));
  int messages = 0;
  for (std::uint64_t sent = 1; !outbox.empty(); outbox.confirm(sent++)) {
    const int batches = decode(outbox.take().value()).batches_size();
    EXPECT_EQ(batches, std::min(2048, 250'000 - messages));
    messages += batches;
  }
  EXPECT_EQ(messages, 250'000);
}

TEST(Outbox, ABatchHasOneDelayWhichASplitKeeps) {
  Outbox outbox("q", "me", 1 << 20);
  for (const auto delay : {0ms, 1500ms, 1500ms, 1500ms, 0ms, 2000ms}) outbox.add({"x", "", {}, delay});
  const auto batches = [&] {
    const v1::PublishRequest request = decode(outbox.take().value());
    std::string text;
    for (const v1::Batch& batch : request.batches()) {
      text += std::to_string(batch.messages_size()) + "@" +
              std::to_string(batch.delay().seconds() * 1000 + batch.delay().nanos() / 1'000'000) + " ";
    }
    return text;
  };
  EXPECT_EQ(batches(), "1@0 3@1500 1@0 1@2000 ");
  outbox.rewind(Outbox::Outcome::refused);
  ASSERT_TRUE(outbox.split_refused());
  EXPECT_EQ(batches(), "1@0 2@1500 ");
  ASSERT_TRUE(outbox.confirm(1));
  EXPECT_EQ(batches(), "1@1500 1@0 1@2000 ");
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

TEST(Outbox, AForgottenProducerStartsOverUnderANewId) {
  Outbox outbox("q", "me", 1000);
  add(outbox, "a");
  const std::string id = decode(outbox.take().value()).producer_id();
  ASSERT_TRUE(outbox.confirm(1));
  add(outbox, "b");
  EXPECT_EQ(decode(outbox.take().value()).sequence(), 2);
  outbox.rewind(Outbox::Outcome::refused);
  ASSERT_TRUE(outbox.note_gap());
  const v1::PublishRequest again = decode(outbox.take().value());
  EXPECT_NE(again.producer_id(), id);
  EXPECT_EQ(again.sequence(), 1);
  // Starting over again would never end.
  outbox.rewind(Outbox::Outcome::refused);
  EXPECT_FALSE(outbox.note_gap());
}

// An outbox, and a broker that deduplicates, goes on reading broken streams, and restarts with other limits.
class Exchange {
 public:
  explicit Exchange(unsigned seed) : random_(seed), outbox_("q", "me", std::size_t{1} << below(19)) {}

  void play() {
    for (int step = 0; (step < 1500 || !outbox_.empty()) && !testing::Test::HasFailure(); ++step) {
      const std::size_t action = below(100);
      if (action < 50) {
        if (step < 1500) add_message(static_cast<char>(step));
      } else if (action < 72) {
        if (const std::optional<SequencedRequest> request = outbox_.take()) stream_.push_back(*request);
      } else if (action < 86) {
        serve_stream();
      } else if (action < 90) {
        EXPECT_TRUE(outbox_.confirm(stream_total_));
      } else if (action < 94) {
        serve_broken_stream();
      } else if (!outbox_.empty()) {
        broken_.push_back(stream_);
        end_stream(Outbox::Outcome::unknown);
        if (action >= 98) restart();
      }
      EXPECT_LE(outbox_.confirmed(), stored_.size());
    }
    while (!broken_.empty()) serve_broken_stream();
    EXPECT_TRUE(stored_ == added_);
  }

 private:
  enum class Verdict { confirmed, too_large, gap };

  std::size_t below(std::size_t limit) { return random_() % limit; }

  void add_message(char filler) {
    const std::string source(below(3), 's');
    const std::string payload(below(std::size_t{1} << below(12)), filler);
    const std::string value(below(4) == 0 ? below(200) : 0, 'v');
    const Header header{"h", value};
    if (outbox_.add({payload, source, {&header, value.empty() ? 0U : 1U}})) {
      added_.emplace_back(source.empty() ? "me" : source, payload, value);
    }
  }

  Verdict serve(std::deque<SequencedRequest>& stream) {
    const v1::PublishRequest request = decode(stream.front());
    const std::vector<Sent> messages = parse(stream.front());
    stream.pop_front();
    if (messages.size() > max_messages_) return Verdict::too_large;
    std::uint64_t& last = last_sequences_[request.producer_id()];
    if (request.sequence() > last + 1) return Verdict::gap;
    if (request.sequence() > last) stored_.insert(stored_.end(), messages.begin(), messages.end());
    last = std::max(last, request.sequence());
    return Verdict::confirmed;
  }

  void serve_stream() {
    if (stream_.empty()) return;
    const Verdict verdict = serve(stream_);
    if (verdict == Verdict::confirmed) {
      ++stream_total_;
      return;
    }
    EXPECT_TRUE(outbox_.confirm(stream_total_));
    end_stream(Outbox::Outcome::refused);
    if (verdict == Verdict::gap) {
      EXPECT_TRUE(outbox_.probing() && outbox_.note_gap());
    } else if (outbox_.in_doubt()) {
      outbox_.start_probing();
    } else {
      if (below(20) == 0) outbox_.lower_frame_limit();
      EXPECT_TRUE(outbox_.split_refused());
    }
  }

  void serve_broken_stream() {
    if (broken_.empty()) return;
    const auto stream = broken_.begin() + static_cast<std::ptrdiff_t>(below(broken_.size()));
    if (stream->empty() || serve(*stream) != Verdict::confirmed) broken_.erase(stream);
  }

  void end_stream(Outbox::Outcome fate) {
    stream_.clear();
    stream_total_ = 0;
    outbox_.rewind(fate);
  }

  void restart() {
    broken_.clear();
    max_messages_ = std::size_t{1} << below(8);
  }

  std::mt19937 random_;
  Outbox outbox_;
  std::vector<Sent> added_;
  std::deque<SequencedRequest> stream_;
  std::uint64_t stream_total_ = 0;
  std::vector<std::deque<SequencedRequest>> broken_;
  std::size_t max_messages_ = SIZE_MAX;
  std::map<std::string, std::uint64_t> last_sequences_;
  std::vector<Sent> stored_;
};

TEST(Outbox, WhatWasAddedIsStoredOnceThroughBrokenStreamsAndChangingLimits) {
  for (unsigned seed = 0; seed < 150 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Exchange(seed).play();
  }
}

TEST(ReconnectPolicy, ATransientLimitIsWaitedForAndNamedInTheBrokersWords) {
  const ConnectionOptions options{.give_up_after = 1s};
  for (const char* reason : {"memory_full", "too_many_connections", "too_many_streams"}) {
    const CallResult full{{Code::resource_exhausted, "no room"}, reason};
    EXPECT_TRUE(full.is_outage());
    ReconnectPolicy outage(options);
    EXPECT_TRUE(outage.failed(full, Time()));
    EXPECT_FALSE(outage.failed(full, Time() + 1s));
    EXPECT_EQ(outage.error().code(), Code::resource_exhausted);
    EXPECT_EQ(outage.error().message(), "no room; gave up after 1s");
  }
  EXPECT_FALSE((CallResult{{Code::resource_exhausted, ""}, "too_many_queues"}.is_outage()));
  EXPECT_FALSE((CallResult{{Code::unauthenticated, ""}, "unauthenticated"}.is_outage()));
  EXPECT_FALSE((CallResult{{Code::permission_denied, ""}, "permission_denied"}.is_outage()));
}

// Each call stands for two seconds before it fails. Returns how many there were.
int slow_calls_until_giving_up(ReconnectPolicy& outage, const CallResult& why) {
  int calls = 1;
  for (Time now; calls < 100; ++calls) {
    outage.attempt(now);
    outage.connected(now);
    if (!outage.failed(why, now += 2s)) break;
  }
  return calls;
}

TEST(ReconnectPolicy, SlowRefusalsAndSlowFailuresOfAProxyAreOneOutage) {
  const ConnectionOptions options{.give_up_after = 10s};
  for (const char* reason : {"owner_unavailable", ""}) {
    ReconnectPolicy outage(options);
    EXPECT_EQ(slow_calls_until_giving_up(outage, {{Code::unavailable, "down"}, reason}), 6);
  }
}

TEST(ReconnectPolicy, ALastAttemptThatIsCutShortDoesNotHideTheRefusal) {
  const ConnectionOptions options{.give_up_after = 1s};
  ReconnectPolicy outage(options);
  EXPECT_TRUE(outage.failed({{Code::unavailable, "its owner is down"}, "owner_unavailable"}, Time()));
  EXPECT_FALSE(outage.failed(no_answer(), Time() + 1s));
  EXPECT_EQ(outage.error().message(), "its owner is down; gave up after 1s");
}

TEST(ReconnectPolicy, AProxysLostStatusIsAskedForAgainAndDoesNotHideAKnownOne) {
  const ConnectionOptions options{.give_up_after = 1s};
  const CallResult known{.status = {Code::unavailable, "HTTP 413"}, .from_proxy = true};
  const CallResult lost{
      .status = {Code::unavailable, "an error"}, .from_proxy = true, .lacks_http_status = true};
  ReconnectPolicy told(options);
  EXPECT_TRUE(told.failed(known, Time()));
  EXPECT_FALSE(told.failed(lost, Time() + 1s));
  EXPECT_EQ(told.error().message(), "HTTP 413; gave up after 1s");

  ReconnectPolicy never_told(options);
  EXPECT_TRUE(never_told.failed(lost, Time()));
  for (int i = 0; i < 8; ++i) EXPECT_EQ(never_told.failed(lost, Time() + 1s), Time() + 1s);
  EXPECT_FALSE(never_told.failed(lost, Time() + 1s));
  EXPECT_EQ(never_told.error().message(), "an error; gave up after 1s");
}

TEST(ReconnectPolicy, ACallThatStoodBetweenTwoRestartsSeparatesTheirOutages) {
  const ConnectionOptions options{.give_up_after = 1s};
  const CallResult broken{{Code::unavailable, "Socket closed"}};
  ReconnectPolicy outage(options);
  EXPECT_TRUE(outage.failed(broken, Time()));
  outage.connected(Time());
  EXPECT_TRUE(outage.failed(broken, Time() + 5s));
}

TEST(ReconnectPolicy, WaitsGrowUntilTheTimeIsUp) {
  const ConnectionOptions options{.server = "broker:1", .give_up_after = 10s};
  const CallResult refused{
      {Code::unavailable, "failed to connect to all addresses; last error: Connection refused"}};
  ReconnectPolicy outage(options);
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
