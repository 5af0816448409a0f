// What LaneQueue promises beyond the shared suite.
#include <gtest/gtest.h>

#include <cstdlib>
#include <new>
#include <thread>
#include <tuple>
#include <vector>

#include <fairlane/queues/lane_queue.hpp>

namespace {

// Nothing else in this program is aligned like this, so its chunks can be told from other allocations.
struct alignas(512) Wide {
  std::unique_ptr<int> value;
};

struct {
  long allocated = 0;
  long freed = 0;
  bool refuse = false;
} chunks;

}  // namespace

[[gnu::noinline]] void* operator new(std::size_t size, std::align_val_t alignment) {
  const auto bytes = static_cast<std::size_t>(alignment);
  if (bytes == alignof(Wide)) {
    if (chunks.refuse) throw std::bad_alloc();
    ++chunks.allocated;
  }
  void* memory = nullptr;
  if (posix_memalign(&memory, bytes, size) != 0) throw std::bad_alloc();
  return memory;
}

[[gnu::noinline]] void operator delete(void* memory, std::align_val_t alignment) noexcept {
  if (memory != nullptr && static_cast<std::size_t>(alignment) == alignof(Wide)) ++chunks.freed;
  std::free(memory);
}

void operator delete(void* memory, std::size_t, std::align_val_t alignment) noexcept {
  operator delete(memory, alignment);
}

namespace fairlane::queues {
namespace {

using Numbers = LaneQueue<int>;

struct ThrowingMove {
  ThrowingMove(ThrowingMove&&) noexcept(false);  // NOLINT(performance-noexcept-move-constructor)
};

static_assert(Queue<LaneQueue<std::unique_ptr<int>>>);
static_assert(!Element<ThrowingMove> && !Element<const int> && !Queue<std::vector<int>>);

void push_range(Numbers::Handle& handle, int from, int to) {
  for (int i = from; i < to; ++i) handle.try_push(int{i});
}

TEST(LaneQueue, BusyLanesDelayAQuietOneByOneTurnEach) {
  constexpr int quiet_value = -1;
  Numbers queue;
  auto helper = queue.attach();
  auto quiet = queue.attach();
  auto flood = queue.attach();
  push_range(helper, 0, 20'000);
  push_range(flood, 0, 20'000);
  for (std::size_t head_start = 0; head_start < 150; ++head_start) {
    helper.drain([](int) {}, head_start);
    quiet.try_push(int{quiet_value});
    std::size_t ahead = 0;
    while (helper.try_pop().value() != quiet_value) ++ahead;
    ASSERT_LE(ahead, 2 * Numbers::turn);
  }
}

TEST(LaneQueue, DrainStopsAtItsLimitOrWhenEmpty) {
  Numbers queue;
  auto handle = queue.attach();
  push_range(handle, 0, 5000);
  int expected = 0;
  const auto in_order = [&](int value) { EXPECT_EQ(value, expected++); };
  EXPECT_EQ(handle.drain(in_order, 0), 0U);
  EXPECT_EQ(handle.drain(in_order, 100), 100U);
  EXPECT_EQ(handle.try_pop(), expected++);
  EXPECT_EQ(handle.drain(in_order, SIZE_MAX), 4899U);
  EXPECT_EQ(expected, 5000);
}

TEST(LaneQueue, ASinkThatThrowsLosesNothingElse) {
  Numbers queue;
  auto handle = queue.attach();
  push_range(handle, 0, 3);
  EXPECT_THROW(handle.drain([](int) { throw std::runtime_error("sink"); }, 3), std::runtime_error);
  EXPECT_EQ(handle.try_pop(), 1);
}

TEST(LaneQueue, ASinkMayPushAndPop) {
  Numbers queue;
  auto handle = queue.attach();
  push_range(handle, 0, 2);
  const auto replace_pair = [&](int&& value) {
    EXPECT_EQ(handle.try_pop(), value + 1);
    push_range(handle, value + 2, value + 4);
  };
  EXPECT_EQ(handle.drain(replace_pair, 5000), 5000U);
  EXPECT_EQ(handle.try_pop(), 10'000);
}

TEST(LaneQueue, ASecondConsumerIsRefusedUntilTheHelperEnds) {
  Numbers queue;
  auto second = queue.attach();
  push_range(second, 0, 3);
  {
    auto helper = queue.attach();
    EXPECT_EQ(helper.try_pop(), 0);
    EXPECT_THROW(std::ignore = second.try_pop(), std::logic_error);
    EXPECT_THROW(std::ignore = second.was_empty(), std::logic_error);
    EXPECT_EQ(helper.try_pop(), 1);
  }
  EXPECT_EQ(second.try_pop(), 2);
}

TEST(LaneQueue, ThreadsThatCompeteForTheHelpersRoleTakeOverInOrder) {
  constexpr int total = 3000;
  Numbers queue;
  auto producer = queue.attach();
  push_range(producer, 0, total);
  int expected = 0;  // guarded by the role alone
  const auto compete = [&] {
    for (bool more = true; more;) {
      try {
        more = queue.attach().drain([&](int value) { EXPECT_EQ(value, expected++); }, 3) > 0;
      } catch (const std::logic_error&) {
        std::this_thread::yield();
      }
    }
  };
  std::thread rival(compete);
  compete();
  rival.join();
  EXPECT_EQ(expected, total);
}

TEST(LaneQueue, FreesABurstAndThenAllocatesNoMore) {
  chunks = {};
  {
    LaneQueue<Wide> queue;
    auto handle = queue.attach();
    const auto pass_through = [&](std::size_t count) {
      for (std::size_t i = 0; i < count; ++i) handle.try_push(Wide{});
      EXPECT_EQ(handle.drain([](const Wide&) {}, SIZE_MAX), count);
    };
    pass_through(1600);
    EXPECT_EQ(chunks.allocated, 100);
    EXPECT_EQ(chunks.allocated - chunks.freed, 5);
    for (int round = 0; round < 100; ++round) pass_through(40);
    EXPECT_EQ(chunks.allocated, 100);
  }
  EXPECT_EQ(chunks.freed, chunks.allocated);
}

TEST(LaneQueue, APushWithoutMemoryLeavesValueAndQueueIntact) {
  LaneQueue<Wide> queue;
  auto handle = queue.attach();
  Wide element{std::make_unique<int>(7)};
  chunks.refuse = true;
  EXPECT_THROW(handle.try_push(std::move(element)), std::bad_alloc);
  chunks.refuse = false;
  EXPECT_TRUE(handle.was_empty());
  handle.try_push(std::move(element));  // NOLINT(bugprone-use-after-move): it was refused
  const auto popped = handle.try_pop();
  ASSERT_TRUE(popped && popped->value);
  EXPECT_EQ(*popped->value, 7);
}

}  // namespace
}  // namespace fairlane::queues
