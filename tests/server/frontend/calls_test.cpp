// The calls, the shards and the core together, on real threads.
#include <atomic>
#include <list>
#include <random>

#include <fairlane/v1/broker.pb.h>

#include "server/runtime/placement/topology.hpp"
#include "tests/common/scratch_directory.hpp"
#include "tests/server/frontend/fake_wire.hpp"

namespace fairlane::frontend {
namespace {

using namespace std::chrono_literals;
using model::Reason;
using testing::FakeCall;

std::string publish_request(const std::string& queue, const std::string& source, const std::string& payload) {
  v1::PublishRequest request;
  request.set_queue(queue);
  v1::Batch& batch = *request.add_batches();
  batch.set_source(source);
  batch.add_messages()->set_payload(payload);
  return request.SerializeAsString();
}

std::string subscribe_request(const std::string& queue, std::uint32_t window) {
  v1::ConsumeRequest request;
  request.mutable_subscribe()->set_queue(queue);
  request.mutable_subscribe()->set_max_in_flight(window);
  return request.SerializeAsString();
}

std::string ack_request(std::uint64_t first, std::uint64_t count) {
  v1::ConsumeRequest request;
  v1::TagRange& tags = *request.add_acks();
  tags.set_first(first);
  tags.set_count(count);
  return request.SerializeAsString();
}

template <class Message>
Message parsed(const std::optional<std::string>& bytes) {
  Message message;
  EXPECT_TRUE(bytes && message.ParseFromString(*bytes));
  return message;
}

std::uint64_t confirmed_by_the_end(FakeCall& call) {
  std::uint64_t confirmed = 0;
  while (const auto response = call.receive())
    confirmed = parsed<v1::PublishResponse>(response).confirmed_requests();
  return confirmed;
}

struct Kind {
  model::Ordering ordering;
  std::string engine;
  model::Storage storage = model::Storage::memory;
};

// Each ordering with each engine that fits it, and each ordering on disk.
std::vector<Kind> every_kind() {
  std::vector<Kind> kinds{{model::Ordering::per_source},
                          {model::Ordering::per_source, "", model::Storage::durable}};
  for (const model::Ordering ordering : {model::Ordering::fifo, model::Ordering::relaxed}) {
    kinds.push_back({ordering, "", model::Storage::durable});
    for (const runtime::Engine& engine : runtime::engines()) {
      if (runtime::find_engine(ordering, engine.name)) kinds.push_back({ordering, std::string(engine.name)});
    }
  }
  return kinds;
}

class Calls : public ::testing::TestWithParam<Kind> {
 protected:
  void create(const std::string& name, std::uint64_t max_bytes = 1 << 30, model::Duration ack_timeout = 10min,
              const std::string& dead_letter_queue = "") {
    const model::Outcome refusal = broker_.create({.name = name,
                                                   .ordering = GetParam().ordering,
                                                   .storage = GetParam().storage,
                                                   .engine = GetParam().engine,
                                                   .max_bytes = max_bytes,
                                                   .ack_timeout = ack_timeout,
                                                   .max_attempts = dead_letter_queue.empty() ? 0 : 1,
                                                   .dead_letter_queue = dead_letter_queue});
    ASSERT_FALSE(refusal);
  }

  void fill(const std::string& queue, int count, const std::string& payload = "x") {
    FakeCall call(one_, "PublishStream");
    for (int i = 0; i < count; ++i) call.send(publish_request(queue, "s" + std::to_string(i), payload));
    call.half_close();
    ASSERT_EQ(confirmed_by_the_end(call), count);
  }

  v1::Queue get(const std::string& name) {
    v1::GetQueueRequest request;
    request.set_name(name);
    FakeCall call(one_, "GetQueue");
    call.send(request.SerializeAsString());
    return parsed<v1::Queue>(call.receive());
  }

  template <class Response, class Request>
  Response ask(testing::FakeTransport& transport, std::string_view method, const Request& request) {
    FakeCall call(transport, method);
    call.send(request.SerializeAsString());
    return parsed<Response>(call.receive());
  }

  void await(const std::string& queue, const std::function<bool(const v1::Queue&)>& condition) {
    const auto deadline = std::chrono::steady_clock::now() + 60s;
    while (!condition(get(queue))) ASSERT_LT(std::chrono::steady_clock::now(), deadline);
  }

  void remove(const std::string& name) {
    v1::DeleteQueueRequest request;
    request.set_name(name);
    FakeCall call(two_, "DeleteQueue");
    call.send(request.SerializeAsString());
    call.status();
  }

  v1::Delivery next_delivery(const std::string& queue) {
    FakeCall call(two_, "Consume");
    call.send(subscribe_request(queue, 1));
    return parsed<v1::ConsumeResponse>(call.receive()).deliveries().at(0);
  }

  ScratchDirectory data_;
  config::Settings settings_{
      .data_dir = data_.path(), .pin = false, .segment_bytes = 16 << 10, .disk_threads = 2};
  testing::TestBroker broker_{settings_, runtime::Topology::synthetic("pu:2")->plan(2, 1).shards};
  CallRegistry registry_{settings_, broker_.broker.budget(), access::Policy::open()};
  testing::FakeTransport one_{broker_, 0, registry_};
  testing::FakeTransport two_{broker_, 1, registry_};
};

TEST_P(Calls, NothingIsLostWhileConsumersComeAndGo) {
  constexpr int producers = 3;
  constexpr int each = 600;
  create("a", 20'000);
  create("b", 20'000);
  std::mutex mutex;
  std::map<std::string, std::set<int>> seen;
  std::atomic<bool> done{false};

  const auto consume = [&](testing::FakeTransport& transport, const std::string& queue, unsigned seed) {
    std::mt19937 random(seed);
    while (!done) {
      FakeCall call(transport, "Consume");
      call.send(subscribe_request(queue, 1 + static_cast<std::uint32_t>(random() % 20)));
      for (std::optional<std::string> bytes; random() % 16 != 0 && (bytes = call.receive());) {
        const auto response = parsed<v1::ConsumeResponse>(bytes);
        for (const v1::Delivery& delivery : response.deliveries()) {
          const int number = std::stoi(delivery.messages(0).payload());
          const std::lock_guard lock(mutex);
          std::set<int>& numbers = seen[queue + delivery.client()];
          if (GetParam().ordering == model::Ordering::per_source) {
            EXPECT_TRUE(number == 0 || numbers.contains(number - 1))
                << "message " << number << " overtook another";
          }
          numbers.insert(number);
          call.send(ack_request(delivery.first_tag(), 1));
        }
      }
      if (random() % 2 == 0) continue;
      call.half_close();
      call.status();
    }
  };
  std::list<std::jthread> consumers;
  for (unsigned i = 0; i < 4; ++i)
    consumers.emplace_back(consume, std::ref(i < 2 ? one_ : two_), i % 2 ? "a" : "b", i);

  // Each stream changes between the two shards every few requests.
  std::list<FakeCall> streams;
  for (int producer = 0; producer < producers; ++producer) {
    FakeCall& call =
        streams.emplace_back(producer % 2 ? one_ : two_, "PublishStream", std::to_string(producer));
    for (int first = 0; first < each; first += 30) {
      for (const char* queue : {"a", "b"}) {
        for (int i = first; i < first + 30; ++i) call.send(publish_request(queue, "s", std::to_string(i)));
      }
    }
    call.half_close();
  }
  for (FakeCall& call : streams) EXPECT_EQ(confirmed_by_the_end(call), 2 * each);
  for (const char* queue : {"a", "b"})
    await(queue, [](const v1::Queue& now) { return now.backlog_messages() == 0; });
  done = true;
  registry_.shut_down();
  consumers.clear();
  EXPECT_EQ(seen.size(), 2 * producers);
  for (const auto& [source, numbers] : seen) EXPECT_EQ(numbers.size(), each) << source;
}

// The k-FIFO engines bring commands out of order.
TEST_P(Calls, EachStreamIsStoredInTheOrderSent) {
  constexpr int clients = 8;
  constexpr int each = 300;
  create("q");
  std::list<FakeCall> streams;
  for (int client = 0; client < clients; ++client) {
    FakeCall& call = streams.emplace_back(client % 2 ? one_ : two_, "PublishStream", std::to_string(client));
    for (int i = 0; i < each; ++i) call.send(publish_request("q", "s", std::to_string(i)));
    call.half_close();
  }
  for (FakeCall& call : streams) ASSERT_EQ(confirmed_by_the_end(call), each);

  FakeCall consumer(one_, "Consume");
  consumer.send(subscribe_request("q", clients * each));
  std::map<std::string, int> next;
  for (int received = 0; received < clients * each;) {
    const auto response = parsed<v1::ConsumeResponse>(consumer.receive());
    ASSERT_FALSE(response.deliveries().empty());
    for (const v1::Delivery& delivery : response.deliveries()) {
      ASSERT_EQ(delivery.messages(0).payload(), std::to_string(next[delivery.client()]++));
      ++received;
    }
  }
}

TEST_P(Calls, DeletingQueuesUnderLoadEndsEveryCall) {
  for (int round = 0; round < 40; ++round) {
    create("q", 2000);
    FakeCall consumer(one_, "Consume");
    consumer.send(subscribe_request("q", 2));
    FakeCall publisher(round % 2 ? one_ : two_, "PublishStream");
    for (int i = 0; i < 30; ++i) publisher.send(publish_request("q", "s", "x"));
    ASSERT_TRUE(consumer.receive());
    if (round % 3 == 0) consumer.half_close();
    remove("q");
    publisher.half_close();
    EXPECT_EQ(consumer.status().value_or(Reason::unknown_queue), Reason::unknown_queue);
    EXPECT_EQ(publisher.status().value_or(Reason::unknown_queue), Reason::unknown_queue);
    // A stream that was idle at the deletion creates the queue anew.
    remove("q");
  }
}

TEST_P(Calls, RefusalWaitsForEarlierRequestsAndStopsLaterOnesOnAnyShard) {
  create("full", 1000);
  create("other");
  FakeCall call(one_, "PublishStream");
  for (int i = 0; i < 2; ++i) call.send(publish_request("full", "s", std::string(500, 'x')));
  call.send(publish_request("full", "s", std::string(1000, 'x')));
  call.send(publish_request("other", "s", "too late"));
  FakeCall consumer(two_, "Consume");
  consumer.send(subscribe_request("full", 1));
  ASSERT_TRUE(consumer.receive());
  consumer.send(ack_request(1, 1));
  EXPECT_EQ(confirmed_by_the_end(call), 2);
  EXPECT_EQ(call.status(), Reason::request_too_large);
  EXPECT_EQ(get("other").backlog_messages(), 0);
  EXPECT_EQ(registry_.refusals(Reason::request_too_large), 1);
}

TEST_P(Calls, PausedStreamIsNotRead) {
  create("q", 1 << 20);
  FakeCall call(one_, "PublishStream");
  for (int i = 0; i < 100; ++i) call.send(publish_request("q", "s", std::string(100'000, 'x')));
  await("q", [](const v1::Queue& now) { return now.backlog_messages() == 8; });
  // Each round trip lets the transport thread read once more, if it would.
  for (int i = 0; i < 100; ++i) get("q");
  EXPECT_GE(call.unread_requests(), 80);
}

TEST_P(Calls, ConsumerThatNeverReadsGetsABoundedAmount) {
  create("q");
  fill("q", 100, std::string(100'000, 'x'));
  FakeCall stalled(one_, "Consume");
  stalled.set_reading(false);
  stalled.send(subscribe_request("q", 1000));
  await("q", [](const v1::Queue& now) { return now.in_flight_messages() > 0; });
  EXPECT_LT(get("q").in_flight_messages(), 15);
  stalled.set_reading(true);
  await("q", [](const v1::Queue& now) { return now.in_flight_messages() == 100; });
}

TEST_P(Calls, OnlyABrokenStreamIsCharged) {
  create("q");
  fill("q", 1);
  FakeCall graceful(one_, "Consume");
  graceful.send(subscribe_request("q", 1));
  ASSERT_TRUE(graceful.receive());
  graceful.half_close();
  EXPECT_EQ(graceful.status(), std::nullopt);

  const v1::Delivery second = next_delivery("q");
  EXPECT_TRUE(second.redelivered());
  EXPECT_EQ(second.attempt(), 1);
  EXPECT_EQ(next_delivery("q").attempt(), 2);
}

// These take longer, and no engine has a part in them.
using SlowCalls = Calls;

TEST_P(SlowCalls, HalfClosedConsumerThatDoesNotReadStillReturnsItsMessages) {
  create("q");
  fill("q", 1);
  FakeCall stalled(one_, "Consume");
  stalled.set_reading(false);
  stalled.send(subscribe_request("q", 1));
  await("q", [](const v1::Queue& now) { return now.in_flight_messages() == 1; });
  stalled.half_close();
  EXPECT_EQ(next_delivery("q").attempt(), 1);
}

// The dead-letter queue is on the other shard, and an operator is at work meanwhile.
TEST_P(SlowCalls, PulledMessagesDieAndAreRedrivenWithoutLoss) {
  constexpr int count = 200;
  create("q", 1 << 20, 10min, "dead");
  fill("q", count);
  std::atomic<bool> done{false};
  const std::jthread operating([&] {
    for (std::uint32_t round = 1; !done; ++round) {
      v1::UpdateQueueRequest update;
      update.mutable_config()->set_name("q");
      (*update.mutable_config()->mutable_weights())["client"] = round;
      update.mutable_update_mask()->add_paths("weights");
      EXPECT_EQ(ask<v1::Queue>(two_, "UpdateQueue", update).config().weights().at("client"), round);
      v1::PeekRequest peek;
      peek.mutable_scope()->set_queue("dead");
      ask<v1::PeekResponse>(two_, "Peek", peek);
    }
  });
  const auto take_all = [&](bool ack) {
    for (int taken = 0; taken < count;) {
      v1::PullRequest pull;
      pull.set_queue("q");
      pull.set_max_messages(7);
      pull.mutable_wait()->set_seconds(60);
      const auto pulled = ask<v1::PullResponse>(one_, "Pull", pull);
      ASSERT_GT(pulled.deliveries_size(), 0);
      v1::SettleRequest settle;
      settle.set_queue("q");
      settle.set_receipt(pulled.receipt());
      v1::TagRange& tags = ack ? *settle.add_acks() : *settle.add_nacks()->mutable_tags();
      tags.set_first(1);
      tags.set_count(pulled.deliveries_size());
      EXPECT_EQ(ask<v1::SettleResponse>(two_, "Settle", settle).held_messages(), 0);
      taken += pulled.deliveries_size();
    }
  };
  take_all(/*ack=*/false);
  await("q", [](const v1::Queue& now) { return now.backlog_messages() == 0; });
  v1::RedriveRequest redrive;
  redrive.mutable_scope()->set_queue("dead");
  EXPECT_EQ(ask<v1::RedriveResponse>(one_, "Redrive", redrive).moved_messages(), count);
  take_all(/*ack=*/true);
  done = true;
  EXPECT_EQ(get("q").backlog_messages() + get("dead").backlog_messages() + get("q").consumers(), 0);
}

access::PolicyRef allowing(const std::vector<std::string>& clients) {
  auto policy = std::make_shared<access::Policy>();
  for (const std::string& client : clients) {
    auto grant = std::make_shared<access::Grant>(access::Grant{client});
    grant->patterns.fill({"*"});
    EXPECT_TRUE(policy->add_token(access::digest_of(client), grant));
  }
  return policy;
}

// The calls are still being opened when the policy changes, and none may slip through between the two.
TEST_P(SlowCalls, RevocationEndsEveryCallOfTheClientAndReturnsItsMessagesUncharged) {
  create("q");
  create("full", 2000);
  fill("q", 1);
  for (int round = 0; round < 20; ++round) {
    registry_.set_policy(allowing({"client", "revoked"}));
    FakeCall stalled(one_, "Consume", "revoked");
    stalled.set_reading(false);
    stalled.send(subscribe_request("q", 1));
    await("q", [](const v1::Queue& now) { return now.in_flight_messages() == 1; });

    std::list<FakeCall> calls;
    for (int i = 0; i < 8; ++i) {
      FakeCall& call = calls.emplace_back(i % 2 == 0 ? one_ : two_, "PublishStream", "revoked");
      for (int request = 0; request < 3; ++request)
        call.send(publish_request("full", "s", std::string(900, 'x')));
    }
    registry_.set_policy(allowing({"client"}));
    registry_.review_calls();
    for (FakeCall& call : calls) EXPECT_EQ(call.status(), Reason::unauthenticated);
    await("q", [](const v1::Queue& now) { return now.in_flight_messages() + now.consumers() == 0; });
    stalled.set_reading(true);
    EXPECT_EQ(stalled.status(), Reason::unauthenticated);
  }
  EXPECT_EQ(next_delivery("q").attempt(), 1);
}

TEST_P(Calls, IdleShardWakesForATimeout) {
  create("q", 1 << 20, 20ms);
  fill("q", 1);
  FakeCall call(one_, "Consume");
  call.send(subscribe_request("q", 1));
  std::uint64_t revoked = 0;
  while (revoked == 0) {
    const auto response = parsed<v1::ConsumeResponse>(call.receive());
    if (!response.revoked().empty()) revoked = response.revoked(0).first();
  }
  EXPECT_EQ(revoked, 1);
}

std::string name_of(const ::testing::TestParamInfo<Kind>& kind) {
  return std::string(model::name_of(kind.param.ordering)) + (kind.param.engine.empty() ? "" : "_") +
         kind.param.engine + (kind.param.storage == model::Storage::durable ? "_durable" : "");
}

INSTANTIATE_TEST_SUITE_P(Engines, Calls, ::testing::ValuesIn(every_kind()), name_of);
INSTANTIATE_TEST_SUITE_P(Orderings, SlowCalls,
                         ::testing::Values(Kind{model::Ordering::per_source},
                                           Kind{model::Ordering::fifo, "", model::Storage::durable}),
                         name_of);

}  // namespace
}  // namespace fairlane::frontend
