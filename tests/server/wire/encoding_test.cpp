// Our scanner and encoder against protobuf's own.
#include <random>

#include <fairlane/v1/broker.pb.h>
#include <gmock/gmock.h>

#include "server/runtime/encoding/publication.hpp"
#include "server/wire/publish_messages.hpp"
#include "server/wire/publish_scanner.hpp"
#include "server/wire/response_queue.hpp"
#include "tests/server/core/support.hpp"

namespace fairlane::wire {
namespace {

using ::testing::HasSubstr;
using Flat = std::vector<std::pair<std::string, std::string>>;

std::string field(std::uint32_t number, const std::string& bytes) {
  std::string encoded(2 * wire::max_varint_size + bytes.size(), '\0');
  encoded.resize(wire::put_bytes_field(encoded.data(), number, bytes) - encoded.data());
  return encoded;
}

std::string describe(const v1::Message& message) {
  std::string text = message.payload();
  for (const auto& [key, value] : std::map(message.headers().begin(), message.headers().end()))
    text.append("|").append(key).append(value);
  return text;
}

Flat by_protobuf(const v1::PublishRequest& request) {
  Flat flat;
  for (const v1::Batch& batch : request.batches()) {
    for (const v1::Message& message : batch.messages()) {
      flat.emplace_back(batch.source().empty() ? "default" : batch.source(),
                        describe(message) +
                            std::to_string(batch.delay().seconds() * std::nano::den + batch.delay().nanos()));
    }
  }
  return flat;
}

// What a consumer would parse from the runs.
Flat by_scanner(const PublishScanner& scanner) {
  Flat flat;
  const core::Publication publication =
      runtime::to_publication(*scanner.request(), scanner.request()->batches, "default", {});
  for (const auto& batch : publication.batches()) {
    for (std::uint32_t i = 0; i < batch.run->count(); ++i) {
      v1::Delivery delivery;
      EXPECT_TRUE(delivery.ParseFromString(std::string(batch.run->encoded(i, i + 1))));
      EXPECT_EQ(delivery.messages_size(), 1);
      flat.emplace_back(publication.source(batch),
                        describe(delivery.messages(0)) + std::to_string(batch.delay.count()));
    }
  }
  return flat;
}

// A valid request with fields in any order, repeated, and mixed with unknown ones of every wire type.
std::string unusual_request(std::mt19937& random) {
  const auto text = [&] {
    return std::string(random() % 4 * (random() % 8 == 0 ? 60 : 1), "ab"[random() % 2]);
  };
  const auto mix = [&](const std::function<std::string()>& known) {
    const std::array<std::string, 5> unknown{"\x48\x96\x01", "\x51ghijklmn",
                                             "\x5d"
                                             "wxyz",
                                             "\x63\x08\x01\x64", field(900, "later")};
    std::string fields;
    for (auto count = random() % 5; count > 0; --count)
      fields += random() % 4 == 0 ? unknown[random() % 5] : known();
    return fields;
  };
  const auto header = [&] { return field(random() % 2 == 0 ? 1 : 2, text() + "\xc3\xa9"); };
  const auto in_message = [&] {
    return random() % 3 == 0 ? field(2, mix(header)) : field(1, text() + "\xff");
  };
  const auto in_delay = [&] {
    return std::string(random() % 2 == 0 ? "\x08" : "\x10") + static_cast<char>(random() % 100);
  };
  const auto in_batch = [&] {
    if (random() % 8 == 0) return field(2, mix(in_delay));
    return random() % 4 == 0 ? field(1, text()) : field(15, mix(in_message));
  };
  const auto in_request = [&] { return field(2, mix(in_batch)); };
  return mix(in_request) + field(1, "queue") + mix(in_request);
}

TEST(PublishScanner, ReadsEveryValidEncodingAsProtobufDoes) {
  std::mt19937 random(1);
  PublishScanner scanner(1 << 20);
  for (int round = 0; round < 3000; ++round) {
    const std::string bytes = unusual_request(random);
    v1::PublishRequest request;
    ASSERT_TRUE(request.ParseFromString(bytes));
    ASSERT_FALSE(scanner.scan(bytes)) << "round " << round;
    EXPECT_EQ(scanner.request()->queue, "queue");
    ASSERT_EQ(by_scanner(scanner), by_protobuf(request)) << "round " << round;
  }
}

TEST(PublishScanner, ARequestThatIsKeptSurvivesTheNextAndCanBeEncodedForAnotherBroker) {
  std::mt19937 random(4);
  PublishScanner scanner(1 << 20);
  for (int round = 0; round < 500; ++round) {
    auto bytes = std::make_shared<std::string>(unusual_request(random));
    v1::PublishRequest sent;
    ASSERT_TRUE(sent.ParseFromString(*bytes));
    ASSERT_FALSE(scanner.scan(Rope(*bytes), bytes));
    const PublishRequestRef kept = scanner.request();
    bytes.reset();
    ASSERT_FALSE(scanner.scan("\x0A\x01o"));

    // Protobuf reads two messages in a row as one that has the batches of both.
    const std::span batches(kept->batches);
    const std::size_t half = batches.size() / 2;
    v1::PublishRequest forwarded;
    ASSERT_TRUE(forwarded.ParseFromString(encode(kept, batches.first(half)).to_string() +
                                          encode(kept, batches.subspan(half)).to_string()));
    EXPECT_EQ(forwarded.queue(), "queue");
    ASSERT_EQ(by_protobuf(forwarded), by_protobuf(sent)) << "round " << round;
  }
}

// Each is an allocation of its own, so that a sanitizer sees a read past its end. Some are empty.
std::vector<std::vector<char>> cut_up(std::string_view bytes, std::mt19937& random) {
  std::vector<std::vector<char>> pieces;
  for (const std::size_t longest = 2U << random() % 8; !bytes.empty();
       bytes.remove_prefix(pieces.back().size())) {
    const std::string_view piece = bytes.substr(0, random() % longest);
    pieces.emplace_back(piece.begin(), piece.end());
  }
  return pieces;
}

// Messages on both sides of each size at which a length takes another byte.
std::string plain_request(std::mt19937& random) {
  std::string batch;
  for (auto count = random() % 8; count > 0; --count) {
    const std::size_t near = std::array{0, 0, 122, 122, 122, 16'377}[random() % 6];
    batch += field(15, field(1, std::string(near + random() % 9, '\x7a')));
  }
  return field(1, "queue") + field(2, batch);
}

TEST(PublishScanner, FindsTheSameHoweverARequestIsCutIntoPieces) {
  std::mt19937 random(3);
  PublishScanner whole(16'382);
  PublishScanner cut(16'382);
  for (int round = 0; round < 3000; ++round) {
    std::string bytes = round % 4 == 0 ? plain_request(random) : unusual_request(random);
    if (random() % 2 == 0)
      bytes[random() % std::min<std::size_t>(bytes.size(), 300)] = static_cast<char>(random());
    const auto pieces = cut_up(bytes, random);
    std::vector<std::string_view> views;
    views.reserve(pieces.size());
    for (const auto& piece : pieces) views.emplace_back(piece.data(), piece.size());

    const auto expected = whole.scan(bytes);
    const auto found = cut.scan(Rope(views));
    ASSERT_EQ(found ? found->message : "", expected ? expected->message : "") << "round " << round;
    if (found) continue;
    v1::PublishRequest request;
    ASSERT_TRUE(request.ParseFromString(bytes)) << "round " << round;
    ASSERT_EQ(cut.request()->queue, request.queue());
    ASSERT_EQ(by_scanner(cut), by_protobuf(request)) << "round " << round;
    ASSERT_EQ(by_scanner(whole), by_protobuf(request)) << "round " << round;
  }
}

TEST(PublishScanner, AcceptsNoDamageThatProtobufRejects) {
  std::mt19937 random(2);
  PublishScanner scanner(1 << 20);
  int accepted = 0;
  constexpr int rounds = 20'000;
  for (int round = 0; round < rounds; ++round) {
    std::string bytes = unusual_request(random);
    bytes[random() % bytes.size()] = static_cast<char>(random());
    if (random() % 8 == 0) bytes.resize(random() % bytes.size());
    if (scanner.scan(bytes)) continue;
    ++accepted;
    v1::PublishRequest request;
    ASSERT_TRUE(request.ParseFromString(bytes)) << "round " << round;
    ASSERT_EQ(by_scanner(scanner), by_protobuf(request)) << "round " << round;
  }
  EXPECT_GT(accepted, rounds / 10);
  EXPECT_LT(accepted, rounds * 9 / 10);
}

TEST(PublishScanner, LimitIsOnThePayloadAndTheRefusalNamesTheMessage) {
  PublishScanner scanner(1000);
  const auto request = [](std::size_t size) {
    return field(1, "q") +
           field(2, testing::encode_entry("") + testing::encode_entry(std::string(size, 'x')));
  };
  EXPECT_FALSE(scanner.scan(request(1000)));
  EXPECT_THAT(scanner.scan(request(1001))->message,
              HasSubstr("message 1 of batch 0 is too large: its size is 1001"));
}

TEST(PublishScanner, CutsALargeBatchIntoRuns) {
  std::string batch;
  for (int i = 0; i < 1000; ++i) batch += testing::encode_entry(std::string(1000, 'x'));
  const std::string request = field(1, "q") + field(2, batch);
  PublishScanner scanner(1000);
  ASSERT_FALSE(scanner.scan(request));
  const core::Publication publication =
      runtime::to_publication(*scanner.request(), scanner.request()->batches, "s", {});
  EXPECT_EQ(publication.messages(), 1000);
  EXPECT_GT(publication.batches().size(), 4);
}

std::vector<v1::ConsumeResponse> take_all(ResponseQueue& queue) {
  std::vector<v1::ConsumeResponse> responses;
  while (!queue.empty()) {
    std::string bytes;
    queue.take().for_each_part([&](std::string_view part) { bytes += part; });
    EXPECT_TRUE(responses.emplace_back().ParseFromString(bytes));
  }
  EXPECT_EQ(queue.bytes(), 0);
  return responses;
}

TEST(ResponseQueue, EncodesEveryFieldOfADelivery) {
  const model::RunRef run = testing::make_run({"skipped", "one", std::string(5000, 'x')});
  run->first_id = {40};
  run->publish_time = model::WallTime(std::chrono::nanoseconds(1'700'000'000'000'000'123));
  ResponseQueue queue;
  queue.add(Delivery::of("client", "source", {UINT64_MAX}, {run.get(), 1, 3, 2, true}));
  const v1::Delivery delivery = take_all(queue).at(0).deliveries(0);
  EXPECT_EQ(delivery.client(), "client");
  EXPECT_EQ(delivery.source(), "source");
  EXPECT_EQ(delivery.first_tag(), UINT64_MAX);
  EXPECT_EQ(delivery.first_id(), 41);
  EXPECT_EQ(delivery.attempt(), 3);
  EXPECT_EQ(delivery.publish_time().seconds(), 1'700'000'000);
  EXPECT_EQ(delivery.publish_time().nanos(), 123);
  EXPECT_TRUE(delivery.redelivered());
  ASSERT_EQ(delivery.messages_size(), 2);
  EXPECT_EQ(delivery.messages(0).payload(), "one");
  EXPECT_EQ(delivery.messages(1).payload(), std::string(5000, 'x'));
}

TEST(ResponseQueue, ConsumerReadsEventsInTheOrderTheyHappened) {
  std::mt19937 random(3);
  const model::RunRef run = testing::make_run({"small", std::string(100'000, 'x')});
  ResponseQueue unsent;
  ResponseQueue turn;
  // A delivery is its tag, and a revocation the negative.
  std::vector<std::int64_t> happened;
  for (std::int64_t tag = 1; tag <= 2000; ++tag) {
    const auto index = static_cast<std::uint32_t>(random() % 10 == 0);
    happened.push_back(random() % 3 == 0 ? -tag : tag);
    const model::Tag as_tag{static_cast<std::uint64_t>(tag)};
    if (happened.back() < 0) {
      turn.add(notice::Revoked{{as_tag, 1}});
    } else {
      turn.add(Delivery::of("c", "s", as_tag, {run.get(), index, index + 1}));
    }
    if (random() % 4 == 0) unsent.append(turn);
  }
  unsent.append(turn);
  std::vector<std::int64_t> read;
  for (const v1::ConsumeResponse& response : take_all(unsent)) {
    EXPECT_LE(response.ByteSizeLong(), ResponseQueue::target_bytes + 32);
    for (const v1::TagRange& tags : response.revoked()) {
      for (std::uint64_t i = 0; i < tags.count(); ++i)
        read.push_back(-static_cast<std::int64_t>(tags.first() + i));
    }
    for (const v1::Delivery& delivery : response.deliveries())
      read.push_back(static_cast<std::int64_t>(delivery.first_tag()));
  }
  EXPECT_EQ(read, happened);
}

}  // namespace
}  // namespace fairlane::wire
