// Waiting, closing, rollover and bulk operations of the rings, on one thread and on real ones.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <atomic>
#include <deque>
#include <memory>
#include <random>
#include <thread>
#include <vector>

#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/bulk.hpp>
#include <fairlane/queues/helper_queue.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/hybrid_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>
#include <fairlane/queues/spin_queue.hpp>
#include <fairlane/queues/ticket_channel.hpp>
#include <fairlane/queues/waiting.hpp>

#include "tests/queues/harness/subject.hpp"
#include "tests/queues/narrow_platform.hpp"

namespace fairlane::queues::harness {
namespace {

using Box = std::unique_ptr<int>;
Box box(int value) { return std::make_unique<int>(value); }

// Counts what would be system calls.
struct Watched : StdPlatform {
  static void park(const Atomic<std::uint32_t>& word, std::uint32_t seen) noexcept {
    parked.fetch_add(1, std::memory_order_relaxed);
    StdPlatform::park(word, seen);
    parked.fetch_sub(1, std::memory_order_relaxed);
  }
  static void unpark_all(Atomic<std::uint32_t>& word) noexcept {
    unparks.fetch_add(1, std::memory_order_relaxed);
    StdPlatform::unpark_all(word);
  }
  static void await_parked(int threads) {
    while (parked.load(std::memory_order_relaxed) != threads) yield();
  }

  static inline std::atomic<int> parked{0};
  static inline std::atomic<int> unparks{0};
};

using Channel = TicketChannel<Box, Watched>;
using WaitingRing = Waiting<SpinQueue<Box>, Watched>;

TEST(TicketChannel, StatusCountsElementsAndWaitingThreads) {
  Channel channel(Capacity{3});
  auto handle = channel.attach();
  EXPECT_EQ(channel.status(), ChannelStatus{});
  std::jthread consumer([&] { EXPECT_EQ(*channel.attach().pop().value(), 0); });
  Watched::await_parked(1);
  EXPECT_EQ(channel.status(), ChannelStatus{.waiting_pops = 1});
  EXPECT_EQ(handle.poll().outcome, PopOutcome::empty);

  for (int i = 0; i < 4; ++i) ASSERT_EQ(handle.push(box(i)), PushOutcome::stored);
  consumer.join();
  const std::jthread producer([&] { EXPECT_EQ(channel.attach().push(box(4)), PushOutcome::stored); });
  Watched::await_parked(1);
  EXPECT_EQ(channel.status(),
            (ChannelStatus{.elements = 3, .waiting_pushes = 1, .empty = false, .full = true}));
  EXPECT_EQ(handle.try_push(box(5)), PushOutcome::full);
  for (int i = 1; i < 4; ++i) EXPECT_EQ(*handle.pop().value(), i);
  EXPECT_EQ(channel.status(), (ChannelStatus{.elements = 1, .empty = false}));
}

TEST(TicketChannel, ServesWaitingThreadsInTheOrderTheyCame) {
  Channel channel(Capacity{2});
  std::vector<std::jthread> consumers;
  for (int i = 0; i < 5; ++i) {
    consumers.emplace_back([&, i] { EXPECT_EQ(*channel.attach().pop().value(), i); });
    Watched::await_parked(i + 1);
  }
  for (int i = 0; i < 5; ++i) EXPECT_EQ(channel.attach().push(box(i)), PushOutcome::stored);
}

TEST(TicketChannel, DrainingRefusesNewPushesAndFinishesOneThatWaits) {
  Channel channel(Capacity{1});
  auto handle = channel.attach();
  ASSERT_EQ(handle.push(box(1)), PushOutcome::stored);
  const std::jthread producer([&] { EXPECT_EQ(channel.attach().push(box(2)), PushOutcome::stored); });
  Watched::await_parked(1);
  channel.close(Closing::drain);
  EXPECT_EQ(handle.push(box(3)), PushOutcome::closed);
  EXPECT_EQ(handle.try_push(box(3)), PushOutcome::closed);
  EXPECT_EQ(*handle.poll().value.value(), 1);
  EXPECT_EQ(*handle.pop().value(), 2);
  EXPECT_FALSE(handle.pop());
  EXPECT_EQ(handle.poll().outcome, PopOutcome::closed);
}

TEST(TicketChannel, AbandoningEndsADrainAndRefusesEverything) {
  Channel channel(Capacity{1});
  auto handle = channel.attach();
  ASSERT_EQ(handle.push(box(1)), PushOutcome::stored);
  const std::jthread producer([&] { EXPECT_EQ(channel.attach().push(box(2)), PushOutcome::closed); });
  Watched::await_parked(1);
  channel.close(Closing::drain);
  channel.close(Closing::abandon);
  EXPECT_EQ(handle.try_push(box(3)), PushOutcome::closed);
  EXPECT_FALSE(handle.pop());
  EXPECT_FALSE(handle.try_pop());
  EXPECT_EQ(handle.poll().outcome, PopOutcome::closed);
  EXPECT_EQ(channel.status(), ChannelStatus{.closed = true});
}

TEST(Waiting, CloseReleasesParkedPushesWithTheirValuesAndKeepsWhatWasStored) {
  WaitingRing queue(Capacity{1});
  auto handle = queue.attach();
  ASSERT_EQ(handle.push(box(1)), PushOutcome::stored);
  std::jthread producer([&] {
    Box value = box(2);
    EXPECT_EQ(queue.attach().push(std::move(value)), PushOutcome::closed);
    EXPECT_NE(value, nullptr);  // NOLINT(bugprone-use-after-move): a refused element must be intact.
  });
  Watched::await_parked(1);
  queue.close();
  producer.join();
  EXPECT_EQ(*handle.pop().value(), 1);
  EXPECT_FALSE(handle.pop());
  EXPECT_EQ(handle.try_push(box(3)), PushOutcome::closed);
}

TEST(Waiting, WrapsAnUnboundedQueue) {
  Waiting<LaneQueue<Box>, Watched> queue;
  static_assert(Queue<decltype(queue)>);
  const std::jthread consumer([&] {
    auto handle = queue.attach();
    EXPECT_EQ(*handle.pop().value(), 1);
    EXPECT_FALSE(handle.pop());
  });
  Watched::await_parked(1);
  EXPECT_EQ(queue.attach().push(box(1)), PushOutcome::stored);
  queue.close();
}

TEST(Waiting, WrapsAQueueThatNeedsAHelper) {
  Waiting<HelperQueue<Box>> queue;
  const HelperThread<HelperQueue<Box>> helper(queue.wrapped());
  const std::jthread consumer([&] { EXPECT_EQ(*queue.attach().pop().value(), 1); });
  EXPECT_EQ(queue.attach().push(box(1)), PushOutcome::stored);
}

template <class Q>
struct Parking : testing::Test {
  static void drain(Channel& channel) { channel.close(Closing::drain); }
  static void drain(WaitingRing& queue) { queue.close(); }
};
using ParkingQueues = testing::Types<Channel, WaitingRing>;
TYPED_TEST_SUITE(Parking, ParkingQueues, );

TYPED_TEST(Parking, WakesNobodyWhileNobodyWaits) {
  TypeParam queue(Capacity{4});
  auto handle = queue.attach();
  std::jthread consumer([&] { EXPECT_TRUE(queue.attach().pop()); });
  Watched::await_parked(1);
  ASSERT_EQ(handle.push(box(0)), PushOutcome::stored);
  consumer.join();
  const int before = Watched::unparks;
  for (int i = 0; i < 100; ++i) {
    ASSERT_EQ(handle.push(box(i)), PushOutcome::stored);
    ASSERT_EQ(*handle.pop().value(), i);
  }
  EXPECT_EQ(Watched::unparks, before);
}

// One element at a time, so that no later push makes up for a lost wake-up: that would hang here.
TYPED_TEST(Parking, TwoThreadsPassOneElementBackAndForth) {
  constexpr int rounds = 2000;
  TypeParam there(Capacity{1});
  TypeParam back(Capacity{1});
  const auto relay = [&](TypeParam& from, TypeParam& to) {
    auto in = from.attach();
    auto out = to.attach();
    for (int i = 0; i < rounds; ++i) EXPECT_EQ(out.push(in.pop().value()), PushOutcome::stored);
  };
  ASSERT_EQ(there.attach().push(box(7)), PushOutcome::stored);
  std::jthread other([&] { relay(there, back); });
  relay(back, there);
  other.join();
  EXPECT_EQ(*there.attach().pop().value(), 7);
}

TYPED_TEST(Parking, ThirtyTwoThreadsForEachCoreAllParkAndAllGetThrough) {
  const int side = 16 * static_cast<int>(std::clamp(std::thread::hardware_concurrency(), 2U, 8U));
  constexpr int each = 300;
  TypeParam queue(Capacity{100}, MaxThreads{static_cast<std::size_t>(2 * side)});
  std::vector<int> arrivals(side * each);
  std::vector<std::jthread> consumers(side);
  for (auto& consumer : consumers) {
    consumer = std::jthread([&] {
      auto handle = queue.attach();
      while (const auto value = handle.pop()) ++arrivals[**value];
    });
  }
  Watched::await_parked(side);
  std::vector<std::jthread> producers(side);
  for (int i = 0; i < side; ++i) {
    producers[i] = std::jthread([&, first = i * each] {
      auto handle = queue.attach();
      for (int value = first; value < first + each; ++value)
        EXPECT_EQ(handle.push(box(value)), PushOutcome::stored);
    });
  }
  producers.clear();
  TestFixture::drain(queue);
  consumers.clear();
  EXPECT_THAT(arrivals, testing::Each(1));
}

// Takes the queue through every level of filling at every position of its counters.
void expect_plain_fifo(Subject::Factory make, std::size_t capacity, MaxThreads max_threads, int operations) {
  const Ledger ledger;
  auto queue = make(Capacity{capacity}, max_threads);
  auto handle = queue->attach();
  std::deque<int> model;
  std::mt19937 random(1);
  for (int i = 0; i < operations; ++i) {
    if (random() % 2 == 0) {
      const bool fits = model.size() < capacity;
      ASSERT_EQ(handle->try_push(i), fits ? PushOutcome::stored : PushOutcome::full) << i;
      if (fits) model.push_back(i);
    } else {
      ASSERT_EQ(handle->try_pop(), model.empty() ? std::nullopt : std::optional(model.front())) << i;
      if (!model.empty()) model.pop_front();
    }
    ASSERT_EQ(handle->was_empty(), model.empty()) << i;
  }
  handle.reset();
  queue.reset();
  EXPECT_TRUE(ledger.balanced());
}

template <template <class, class> class Q, class Unsigned>
constexpr Subject::Factory narrow = &Erased<Q<Tracked<>, Narrow<StdPlatform, Unsigned>>>::make;

TEST(Rollover, RingsWithEightBitCountersStayPlainFifos) {
  for (const auto make : {narrow<TicketChannel, std::uint8_t>, narrow<HybridQueue, std::uint8_t>,
                          narrow<SpinQueue, std::uint8_t>}) {
    for (const std::size_t capacity : {1, 2, 3, 7, 16})
      expect_plain_fifo(make, capacity, MaxThreads{1}, 10'000);
  }
}

// So many seats leave 13 of the 32 bits for the lap, which then rolls over several times here.
TEST(Rollover, BoundedQueueStaysAPlainFifo) {
  for (const std::size_t capacity : {1, 3}) {
    expect_plain_fifo(narrow<BoundedQueue, std::uint32_t>, capacity, MaxThreads{1 << 16}, 200'000);
  }
}

TEST(Rollover, BlockingCallsAndStatusHoldWithEightBitTickets) {
  constexpr int each = 3000;
  TicketChannel<int, Narrow<StdPlatform, std::uint8_t>> channel(Capacity{3}, MaxThreads{4});
  std::vector<int> arrivals(2 * each);
  std::vector<std::jthread> threads;
  for (const int first : {0, each}) {
    threads.emplace_back([&, first] {
      auto handle = channel.attach();
      for (int i = 0; i < each; ++i) EXPECT_EQ(handle.push(first + i), PushOutcome::stored);
    });
    threads.emplace_back([&] {
      auto handle = channel.attach();
      for (int i = 0; i < each; ++i) ++arrivals.at(handle.pop().value());
    });
  }
  threads.clear();
  EXPECT_THAT(arrivals, testing::Each(1));
  EXPECT_EQ(channel.status(), ChannelStatus{});
}

template <class Q>
using Bulk = testing::Test;
using BulkQueues = testing::Types<SpinQueue<Box>, HybridQueue<Box>, BoundedQueue<Box>>;
TYPED_TEST_SUITE(Bulk, BulkQueues, );

std::vector<Box> boxes(int first, int count) {
  std::vector<Box> values(count);
  for (Box& value : values) value = box(first++);
  return values;
}

TYPED_TEST(Bulk, MovesWhatFitsAndLeavesTheRestIntact) {
  TypeParam queue(Capacity{5});
  auto handle = queue.attach();
  for (int lap = 0; lap < 10; ++lap) {
    std::vector<Box> values = boxes(0, 7);
    EXPECT_EQ(try_push_many(handle, {}), 0U);
    ASSERT_EQ(try_push_many(handle, values), 5U);
    EXPECT_EQ(try_push_many(handle, std::span(values).subspan(5)), 0U);
    EXPECT_EQ(try_pop_many(handle, {}), 0U);
    ASSERT_EQ(try_pop_many(handle, std::span(values).first(2)), 2U);
    ASSERT_EQ(try_pop_many(handle, std::span(values).subspan(2)), 3U);
    EXPECT_EQ(try_pop_many(handle, values), 0U);
    for (int i = 0; i < 7; ++i) EXPECT_THAT(values[i], testing::Pointee(i));
  }
}

TYPED_TEST(Bulk, ThreadsDeliverEverythingOnce) {
  constexpr int each = 5000;
  TypeParam queue(Capacity{50});
  std::vector<Box> received(2 * each);
  std::vector<std::jthread> threads;
  const auto in_batches = [&](std::span<Box> rest, auto move_many) {
    for (auto handle = queue.attach(); !rest.empty();) {
      const std::size_t count = move_many(handle, rest.first(std::min<std::size_t>(rest.size(), 17)));
      if (count == 0) StdPlatform::yield();
      rest = rest.subspan(count);
    }
  };
  for (const int first : {0, each}) {
    threads.emplace_back([&, first] {
      std::vector<Box> values = boxes(first, each);
      in_batches(values, try_push_many<typename TypeParam::Handle>);
    });
    threads.emplace_back([&, first] {
      in_batches(std::span(received).subspan(first, each), try_pop_many<typename TypeParam::Handle>);
    });
  }
  threads.clear();
  std::vector<int> arrivals(2 * each);
  for (const Box& value : received) ++arrivals.at(*value);
  EXPECT_THAT(arrivals, testing::Each(1));
}

struct RunsOutOfMemory {
  PushOutcome try_push(int&&) {
    if (*room == 0) throw std::bad_alloc();
    --*room;
    return PushOutcome::stored;
  }
  std::optional<int> try_pop() { return std::nullopt; }
  bool was_empty() { return true; }

  Box room;
};

TEST(BulkFallback, ReportsWhatItPushedBeforeItReportsAFailureToAllocate) {
  RunsOutOfMemory handle{box(2)};
  std::vector<int> values(3);
  EXPECT_EQ(try_push_many(handle, values), 2U);
  EXPECT_THROW(std::ignore = try_push_many(handle, values), std::bad_alloc);
}

}  // namespace
}  // namespace fairlane::queues::harness
