// The consumer's thread pool and its window, without a network.
#include "client/src/dispatch/pool.hpp"

#include <gmock/gmock.h>

#include <atomic>
#include <future>
#include <map>
#include <random>
#include <semaphore>
#include <stdexcept>

#include "client/src/prefetch/pool_window.hpp"
#include "client/src/protocol/fields.hpp"

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::FieldsAre;
using testing::IsEmpty;
using testing::UnorderedElementsAre;

// A payload is its source followed by its id. The handler waits at those in `held` until release().
class PoolTest : public testing::Test {
 protected:
  void TearDown() override { release(); }

  void start(std::uint32_t threads) {
    options.threads = threads;
    pool.emplace(options, handler, [this](bool) { changes.release(); });
  }

  void deliver(const std::string& source, std::uint64_t first_id, std::uint64_t count, bool ordered = true) {
    using F = fields::Delivery;
    std::string delivery = fields::bytes_field(F::source, source) +
                           fields::varint_field(F::first_id, first_id) +
                           fields::varint_field(F::first_tag, std::exchange(next_tag, next_tag + count));
    for (std::uint64_t id = first_id; id < first_id + count; ++id) {
      delivery += fields::bytes_field(
          F::messages, fields::bytes_field(fields::Message::payload, source + std::to_string(id)));
    }
    pool->add(decode_response(Bytes::of(fields::bytes_field(fields::ConsumeResponse::deliveries, delivery)))
                  .value(),
              ordered);
  }

  void revoke(Tag first, std::uint64_t count) { pool->add({.revoked = {{first, count}}}, true); }
  void release() {
    if (!std::exchange(released, true)) gate.set_value();
  }

  // Gathers reports until the condition holds.
  bool until(const std::function<bool()>& condition) {
    do {
      last = pool->report();
      acks.insert(acks.end(), last.acks.begin(), last.acks.end());
      nacks.insert(nacks.end(), last.nacks.begin(), last.nacks.end());
      if (condition()) return true;
    } while (changes.try_acquire_for(30s));
    return false;
  }
  bool until_idle() {
    return until([&] { return last.busy_threads == 0 && last.waiting == 0; });
  }
  bool until_holding(int jobs) {
    return until([&] { return holding == jobs; });
  }

  std::vector<std::string> held;
  Consumer::Handler action;
  std::promise<void> gate;
  const std::shared_future<void> opened = gate.get_future();
  bool released = false;
  std::atomic<int> holding = 0;
  std::counting_semaphore<> changes{0};
  const Consumer::Handler handler = [this](Message& message) {
    EXPECT_EQ(message.payload(), std::string(message.source()) + std::to_string(message.id()));
    if (std::ranges::count(held, message.payload()) > 0) {
      ++holding;
      changes.release();
      opened.wait();
    }
    if (action) action(message);
  };

  ConsumerOptions options;
  Tag next_tag = 1;
  Pool::Report last;
  std::vector<Tag> acks;
  std::vector<Pool::Nack> nacks;
  std::optional<Pool> pool;
};

TEST_F(PoolTest, ALongJobHoldsBackOnlyItsSource) {
  held = {"a1"};
  start(2);
  deliver("a", 1, 2);
  deliver("b", 1, 3);
  ASSERT_TRUE(until([&] { return acks.size() == 3; }));
  EXPECT_THAT(acks, ElementsAre(3, 4, 5));
  EXPECT_TRUE(last.starved);
  EXPECT_EQ(last.waiting, 1);
  release();
  ASSERT_TRUE(until_idle());
  EXPECT_THAT(acks, ElementsAre(3, 4, 5, 1, 2));
  EXPECT_EQ(last.waiting_bytes, 0);
}

TEST_F(PoolTest, EachSourceIsHandledInOrderAndAlone) {
  // Unguarded, so that ThreadSanitizer sees any overlap.
  std::array<std::uint64_t, 7> handled{};
  action = [&](const Message& message) { EXPECT_EQ(message.id(), handled.at(message.source()[0] - 'a')++); };
  start(4);
  std::array<std::uint64_t, 7> sent{};
  std::mt19937 random(5);
  for (int i = 0; i < 2000; ++i) {
    const std::size_t source = random() % sent.size();
    const std::uint64_t count = 1 + random() % 4;
    deliver({static_cast<char>('a' + source)}, std::exchange(sent[source], sent[source] + count), count);
  }
  ASSERT_TRUE(until_idle());
  EXPECT_EQ(handled, sent);
  EXPECT_EQ(acks.size(), next_tag - 1);
}

TEST_F(PoolTest, WithoutOrderOneSourceFillsEveryThread) {
  held = {"a1", "a2", "a3"};
  start(3);
  deliver("a", 1, 3, false);
  EXPECT_TRUE(until_holding(3));
}

TEST_F(PoolTest, AThrowNacksWithItsTextAndBlocksTheSourceUntilTheRevocation) {
  action = [](const Message& message) {
    if (message.payload() == "a1") throw std::runtime_error("no disk");
  };
  start(2);
  deliver("a", 1, 3);
  ASSERT_TRUE(until([&] { return !nacks.empty(); }));
  EXPECT_THAT(nacks, ElementsAre(FieldsAre(1, std::nullopt, "no disk")));
  deliver("b", 1, 1);
  ASSERT_TRUE(until([&] { return !acks.empty() && last.busy_threads == 0; }));
  EXPECT_EQ(last.waiting, 2);
  // As when the first two expire: the third is still this consumer's.
  revoke(1, 2);
  ASSERT_TRUE(until_idle());
  EXPECT_THAT(acks, ElementsAre(4, 3));
}

TEST_F(PoolTest, AJobThatWasRevokedBlocksNothingWhenItFails) {
  held = {"a1"};
  action = [](Message& message) {
    if (message.payload() == "a1") message.nack();
  };
  start(2);
  deliver("a", 1, 2);
  ASSERT_TRUE(until_holding(1));
  revoke(1, 2);
  deliver("a", 3, 1);
  release();
  ASSERT_TRUE(until_idle());
  EXPECT_THAT(acks, ElementsAre(3));
  EXPECT_THAT(nacks, IsEmpty());
}

TEST_F(PoolTest, ASourceWaitsForTheJobOfAnEarlierStreamWhoseOutcomeIsDropped) {
  held = {"a1"};
  start(2);
  deliver("a", 1, 2);
  ASSERT_TRUE(until_holding(1));
  pool->forget();
  next_tag = 1;
  deliver("b", 1, 1);
  deliver("a", 2, 1);
  ASSERT_TRUE(until([&] { return !acks.empty(); }));
  EXPECT_EQ(last.waiting, 1);
  release();
  ASSERT_TRUE(until_idle());
  EXPECT_THAT(acks, ElementsAre(1, 2));
}

TEST_F(PoolTest, OverdueJobsAreNotExtended) {
  held = {"b1", "c1"};
  start(2);
  deliver("a", 1, 1);
  deliver("b", 1, 2);
  ASSERT_TRUE(until([&] { return holding == 1 && acks.size() == 1; }));
  EXPECT_THAT(pool->worth_extending(4, at_once), ElementsAre(FieldsAre(1, 3)));
  EXPECT_THAT(pool->worth_extending(4, never), ElementsAre(FieldsAre(1, 1), FieldsAre(3, 1)));
  deliver("c", 1, 1);
  ASSERT_TRUE(until_holding(2));
  EXPECT_THAT(pool->worth_extending(5, never), IsEmpty());
}

TEST_F(PoolTest, StopLetsTheJobsFinishAndStartsNoMore) {
  held = {"a1", "b1"};
  start(2);
  for (const char* source : {"a", "b", "c"}) deliver(source, 1, 2);
  ASSERT_TRUE(until_holding(2));
  pool->stop();
  release();
  EXPECT_FALSE(pool->finish());
  EXPECT_THAT(pool->report().acks, UnorderedElementsAre(1, 3));
}

TEST_F(PoolTest, OnlyWhatCommitVouchesForIsAcked) {
  std::size_t room = 5;
  options.commit = [&](std::size_t handled) { return std::exchange(room, room - std::min(room, handled)); };
  start(2);
  deliver("a", 1, 100);
  ASSERT_TRUE(until([&] { return last.stopped; }));
  EXPECT_THAT(acks, ElementsAre(1, 2, 3, 4, 5));
}

TEST_F(PoolTest, AnExceptionFromACallbackStopsThePoolAndChargesNothing) {
  action = [](const Message&) { throw std::runtime_error("fatal"); };
  options.on_exception = [](const Message&, const std::exception_ptr& error) {
    std::rethrow_exception(error);
  };
  start(2);
  deliver("a", 1, 2);
  ASSERT_TRUE(until([&] { return last.stopped; }));
  EXPECT_TRUE(pool->finish());
  EXPECT_EQ(acks.size() + nacks.size(), 0);
}

class PoolWindowTest : public testing::Test {
 protected:
  void work(int jobs, Duration cost, std::size_t client = 0) {
    for (int i = 0; i < jobs; ++i) window.update({.samples = {{1, cost, client}}}, 100us, now += cost / 8);
  }

  PoolWindow window{{.threads = 8}};
  Time now;
};

TEST_F(PoolWindowTest, SlowWorkersHoldOneMessageEachOfDifferentSources) {
  work(100, 10ms);
  EXPECT_EQ(window.size(), 8);
  EXPECT_FALSE(window.pause_until());
  EXPECT_EQ(window.begin_stream(), 1);
}

TEST_F(PoolWindowTest, TheDepthFollowsTheHandlersSpeed) {
  work(40, 10us);
  ASSERT_TRUE(window.pause_until());
  EXPECT_NEAR(window.begin_stream(), 420, 1);
  work(1000, 10us);
  EXPECT_FALSE(window.pause_until());
  work(3, 100ms);
  ASSERT_TRUE(window.pause_until());
  EXPECT_EQ(window.begin_stream(), 1);
  EXPECT_EQ(window.size(), 8);
}

TEST_F(PoolWindowTest, APauseThatALongJobOutlastsIsGivenUp) {
  work(40, 10us);
  window.update({.busy_threads = 1}, 100us, now = window.pause_until().value());
  work(40, 10us);
  EXPECT_FALSE(window.pause_until());
}

TEST_F(PoolWindowTest, MessagesBehindAJobLeaveCreditForIdleThreads) {
  window.update({.busy_threads = 1, .waiting = 21, .behind = 20, .starved = true}, 100us, now);
  EXPECT_EQ(window.size(), 28);
}

TEST_F(PoolWindowTest, NothingIsPrefetchedBesideAClientWithSlowJobs) {
  for (int round = 0; round < 2; ++round) {
    work(100, 1ms, 1);
    work(1, 100ms, 2);
  }
  // The quick client's hiccup does not make it the slow one.
  work(2, 6ms, 1);
  work(1000, 1ms, 1);
  EXPECT_EQ(window.size(), 8);
  work(5000, 1ms, 1);
  EXPECT_EQ(window.size(), 40);
}

}  // namespace
}  // namespace fairlane::detail
