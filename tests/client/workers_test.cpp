// Thread pools, extension, groups, reasons and delays, against the real broker.
#include <gmock/gmock.h>

#include <map>
#include <random>
#include <stdexcept>

#include "tests/client/harness.hpp"

namespace fairlane::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;

class WorkersTest : public WithBroker {
 protected:
  void hold() {
    ++holding;
    EXPECT_TRUE(eventually([&] { return released.load(); }));
  }
  bool holds(int jobs) {
    return eventually([&] { return holding == jobs; });
  }
  bool backlog_falls_to(std::uint64_t messages) {
    return eventually([&] { return queue().backlog_messages == messages; });
  }
  ConsumerInfo listed() { return admin.list_consumers({"q"})->entries.at(0); }

  std::atomic<int> holding = 0;
  std::atomic<bool> released = false;
};

// The parameter is the number of threads.
class AnyConsumer : public WorkersTest, public testing::WithParamInterface<std::uint32_t> {};
INSTANTIATE_TEST_SUITE_P(Threads, AnyConsumer, testing::Values(1, 4));

TEST_P(AnyConsumer, ItJoinsItsGroupUnderItsNameAndEndsWithTheGroup) {
  create({.groups = {"audit", "default"}});
  publish({"one"});
  Worker worker(direct(), {}, {.group = "audit", .name = "auditor 7", .threads = GetParam()});
  ASSERT_TRUE(worker.sees(1));
  EXPECT_EQ(admin.list_consumers({"q", "audit"})->entries.at(0).name, "auditor 7");
  ASSERT_TRUE(is_ok(admin.update_queue("q", {.remove_groups = {"audit"}}).status()));
  EXPECT_EQ(worker.wait().code(), Code::not_found);
  EXPECT_THAT(drain(), ElementsAre("one"));
}

TEST_P(AnyConsumer, ADeadLetterHasTheReasonOfTheNackOrOfTheException) {
  create({.max_attempts = 1, .dead_letter_queue = "dead"});
  publish({"nack", "throw", "bytes", "long", "other", "good"});
  std::string euros;
  for (int i = 0; i < 2000; ++i) euros += "€";
  const auto handler = [&](Message& message) {
    if (message.payload() == "nack") message.nack({}, "no such user");
    if (message.payload() == "throw") throw std::runtime_error("no disk");
    if (message.payload() == "bytes") throw std::runtime_error("bad \xff");
    if (message.payload() == "long") message.nack({}, euros);
    if (message.payload() == "other") throw 7;
  };
  const Worker worker(direct(), handler, {.threads = GetParam()});
  ASSERT_TRUE(backlog_falls_to(0));
  std::vector<std::string> reasons;
  for (const StoredMessage& dead : *admin.peek({"dead"}))
    reasons.push_back(dead.headers.at("fairlane-dead-reason"));
  EXPECT_THAT(reasons, ElementsAre("no such user", "no disk", HasSubstr("bad \\x"), euros.substr(0, 255),
                                   "the handler threw an exception"));
}

TEST_P(AnyConsumer, ALongJobAndThoseBehindItOutlastAnAckTimeoutThatIsShortened) {
  publish(numbered(2000));
  const auto handler = [&](const Message& message) {
    EXPECT_EQ(message.attempt(), 1);
    if (message.payload() == "1500") hold();
  };
  Worker worker(direct(), handler, {.threads = GetParam()});
  ASSERT_TRUE(holds(1));
  ASSERT_TRUE(is_ok(admin.update_queue("q", {.ack_timeout = 800ms}).status()));
  const std::chrono::milliseconds before = listed().oldest_held;
  EXPECT_TRUE(eventually([&] { return listed().oldest_held > before + 1s; }));
  released = true;
  ASSERT_TRUE(backlog_falls_to(0));
  EXPECT_EQ(worker.seen(), numbered(2000));
}

TEST_P(AnyConsumer, AJobPastMaxExtensionTimesOut) {
  create({.ack_timeout = 100ms, .max_attempts = 1, .dead_letter_queue = "dead"});
  publish({"hangs"});
  const Worker worker(direct(), [&](Message&) { hold(); }, {.threads = GetParam(), .max_extension = 100ms});
  EXPECT_TRUE(backlog_falls_to(0));
  released = true;
  EXPECT_EQ(admin.peek({"dead"})->at(0).headers.at("fairlane-dead-reason"), "ack timeout");
}

TEST_P(AnyConsumer, AnAckForAPurgedMessageIsReportedOnceAndOtherOutcomesAreNot) {
  create({.max_attempts = 1, .dead_letter_queue = "dead"});
  publish({"acked", "nacked", "slow", "skipped"});
  std::atomic<std::uint64_t> id = 0;
  const auto handler = [&](Message& message) {
    id = message.id();
    if (message.payload() == "nacked") message.nack();
    if (message.payload() == "slow") hold();
  };
  std::vector<std::string> lost;
  const auto note = [&](const Status& why) { lost.push_back(why.message()); };
  Worker worker(direct(), handler, {.threads = GetParam(), .on_lost_ack = note});
  ASSERT_TRUE(holds(1) && backlog_falls_to(2));
  ASSERT_TRUE(is_ok(admin.purge({"q"}).status()));
  worker.consumer.stop();
  released = true;
  EXPECT_TRUE(is_ok(worker.wait()));
  EXPECT_THAT(lost, ElementsAre(HasSubstr("too late for message " + std::to_string(id) + ":")));
}

TEST_P(AnyConsumer, AJobHearsThatItsSubscriptionBrokeAndItsAckIsReported) {
  publish({"slow"});
  Proxy proxy(broker.address());
  std::atomic<int> lost = 0;
  const Worker worker({proxy.address()}, [&](Message&) { hold(); },
                      {.threads = GetParam(),
                       .on_lost_ack = [&](const Status&) { ++lost; },
                       .on_unsubscribed = [&] { released = true; }});
  ASSERT_TRUE(holds(1));
  proxy.cut();
  ASSERT_TRUE(worker.sees(2));
  EXPECT_TRUE(eventually([&] { return lost == 1; }));
}

struct Task {
  struct promise_type;
};
template <class Handler>
constexpr bool is_accepted = requires(Consumer consumer, Handler handler) {
  consumer.run(handler);
};
static_assert(is_accepted<bool (*)(Message&)> && !is_accepted<Task (*)(Message&)>);

TEST_F(WorkersTest, AFutureThatTheHandlerReturnsDecidesTheOutcome) {
  create({.max_attempts = 1, .dead_letter_queue = "dead"});
  publish({"job"});
  Consumer consumer(direct(), "q");
  EXPECT_TRUE(is_ok(consumer.run([&](Message&) {
    consumer.stop();
    return std::async(std::launch::async, [] { throw std::runtime_error("failed later"); });
  })));
  ASSERT_TRUE(backlog_falls_to(0));
  EXPECT_EQ(admin.peek({"dead"})->at(0).headers.at("fairlane-dead-reason"), "failed later");
}

TEST_F(WorkersTest, APoolHoldsOneMessageForEachThreadAndConfirmsThemOnStop) {
  for (const std::string& source : numbered(6)) publish(numbered(10), source);
  Worker worker(direct(), [&](Message&) { hold(); }, {.threads = 4});
  ASSERT_TRUE(holds(4));
  EXPECT_EQ(listed().in_flight_messages, 4);
  EXPECT_EQ(listed().leases, 4);
  worker.consumer.stop();
  released = true;
  EXPECT_TRUE(is_ok(worker.wait()));
  EXPECT_EQ(queue().backlog_messages, 56);
}

TEST_F(WorkersTest, AStuckSourceWithADeepBufferLeavesTheOtherThreadWorking) {
  publish(numbered(20'000), "stuck");
  const auto handler = [&](const Message& message) {
    if (message.source() == "stuck" && message.payload() == "5000") hold();
  };
  const Worker worker(direct(), handler, {.threads = 2});
  ASSERT_TRUE(holds(1));
  publish(numbered(200), "other");
  EXPECT_TRUE(backlog_falls_to(15'000));
  released = true;
  EXPECT_TRUE(backlog_falls_to(0));
}

TEST_F(WorkersTest, InARelaxedQueueOneSourceFillsThePool) {
  create({.ordering = Ordering::relaxed});
  publish(numbered(10));
  const Worker worker(direct(), [&](Message&) { hold(); }, {.threads = 3});
  EXPECT_TRUE(holds(3));
  released = true;
  EXPECT_TRUE(backlog_falls_to(0));
}

TEST_F(WorkersTest, APoolKeepsEachSourcesOrderThroughNacksAndCuts) {
  constexpr std::size_t each = 1000;
  for (const std::string& source : numbered(6)) publish(numbered(each), source);
  Proxy proxy(broker.address());
  std::mutex mutex;
  std::mt19937 random(11);
  std::map<std::string, std::size_t> done;
  std::map<std::string, bool> running;
  int calls = 0;
  const auto handler = [&](Message& message) {
    const std::string source(message.source());
    std::unique_lock lock(mutex);
    EXPECT_FALSE(std::exchange(running[source], true));
    if (++calls % 2000 == 0) proxy.cut();
    lock.unlock();
    const std::size_t number = std::stoul(std::string(message.payload()));
    lock.lock();
    running[source] = false;
    EXPECT_LE(number, done[source]);
    EXPECT_TRUE(number == done[source] || message.redelivered());
    if (random() % 100 == 0) return message.nack(0ms);
    done[source] = number + 1;
  };
  Worker worker({proxy.address()}, handler, {.threads = 4});
  ASSERT_TRUE(backlog_falls_to(0));
  EXPECT_TRUE(is_ok(worker.stop()));
  for (const std::string& source : numbered(6)) EXPECT_EQ(done[source], each);
}

TEST_F(WorkersTest, AnExceptionFromACallbackOnThePoolLeavesRunAfterTheAcks) {
  publish(numbered(100));
  const auto rethrow = [](const Message&, const std::exception_ptr& error) { std::rethrow_exception(error); };
  const auto handler = [](const Message& message) {
    if (message.payload() == "60") throw std::runtime_error("fatal");
  };
  Consumer consumer(direct(), "q", {.on_exception = rethrow, .threads = 3});
  EXPECT_THROW(static_cast<void>(consumer.run(handler)), std::runtime_error);
  EXPECT_EQ(queue().backlog_messages, 40);
  EXPECT_EQ(admin.peek({"q"})->at(0).attempt, 1);
}

TEST_F(WorkersTest, BadOptionsAreRefused) {
  for (const ConsumerOptions& options :
       {ConsumerOptions{.threads = 0}, {.name = "\xff"}, {.max_extension = -1ms}}) {
    EXPECT_EQ(Consumer(direct(), "q", options).run([](Message&) {}).code(), Code::invalid_argument);
  }
}

TEST_F(WorkersTest, ADelayHoldsBackItsOwnSourceFromThatMessageOn) {
  Producer producer(direct(), "q");
  producer.publish("before", "a");
  producer.publish("delayed", "a", {}, 1h);
  producer.publish("behind", "a");
  producer.publish("soon", "b", {}, 1ms);
  ASSERT_TRUE(is_ok(producer.flush()));
  const Worker worker(direct());
  ASSERT_TRUE(backlog_falls_to(2));
  EXPECT_THAT(worker.seen(), ::testing::UnorderedElementsAre("before", "soon"));
  EXPECT_EQ(admin.list_sources({"q"})->entries.at(0).state, SourceState::delayed);
}

TEST_F(WorkersTest, ABadDelayEndsTheProducerBehindTheEarlierMessages) {
  for (const auto delay : {-1ms, std::chrono::milliseconds::max()}) {
    Producer producer(direct(), "q");
    for (const std::string& payload : numbered(100)) producer.publish(payload);
    producer.publish("bad", {}, {}, delay);
    producer.publish("after");
    const Status status = producer.flush();
    EXPECT_EQ(status.code(), Code::invalid_argument);
    EXPECT_THAT(status.message(), testing::AllOf(HasSubstr("message 101"), HasSubstr("delay")));
    EXPECT_EQ(drain(), numbered(100));
  }
}

TEST_F(WorkersTest, TheDestructorWaitsForAsLongAsAQuotaLetsMessagesIn) {
  create({.default_quota = {.messages_per_second = 100}});
  std::vector<std::uint64_t> counts;
  {
    Producer producer(direct(), "q",
                      {.linger = 1s, .on_confirm = [&](std::uint64_t count) { counts.push_back(count); }});
    for (const std::string& payload : numbered(250)) ASSERT_TRUE(is_ok(producer.publish(payload)));
  }
  EXPECT_EQ(queue().backlog_messages, 250);
  EXPECT_GT(counts.size(), 3) << "the parts of a frame are counted as they are stored";
}

TEST_F(WorkersTest, AQuotaPausesTheProducer) {
  create({.default_quota = {.backlog_bytes = 16 << 10}});
  const std::vector<std::string> payloads = numbered(500, std::string(100, 'x'));
  Producer producer(direct(), "q");
  for (const std::string& payload : payloads) producer.publish(payload);
  ASSERT_TRUE(eventually([&] {
    const auto clients = admin.list_clients({"q"});
    return clients.ok() && !clients->entries.empty() && clients->entries[0].paused_publishers == 1;
  }));
  const Worker worker(direct());
  EXPECT_TRUE(is_ok(producer.flush()));
  ASSERT_TRUE(worker.sees(500));
  EXPECT_EQ(worker.seen(), payloads);
}

}  // namespace
}  // namespace fairlane::test
