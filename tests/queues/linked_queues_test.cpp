// What the linked queues promise beyond the shared suite: their memory, and the k-FIFO queue's options.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <functional>
#include <random>
#include <thread>

#include <fairlane/queues/k_fifo_queue.hpp>
#include <fairlane/queues/michael_scott_queue.hpp>
#include <fairlane/queues/valois_queue.hpp>

#include "tests/queues/node_heap.hpp"

namespace fairlane::queues::harness {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

// Runs once, inside the next move of an Item. To the queue, the moving thread has stalled for that long.
thread_local std::function<void()> during_next_move;

struct alignas(node_alignment) Item {
  explicit Item(int number) : value(number) {}
  Item(Item&& other) noexcept : value(std::exchange(other.value, -1)) {
    if (during_next_move) std::exchange(during_next_move, nullptr)();
  }
  Item& operator=(Item&&) noexcept = default;

  int value;
};

constexpr long batch = 4096 / 64;  // of nodes that hold an Item

template <class Handle>
void push(Handle& handle, int count) {
  for (int i = 0; i < count; ++i) handle.try_push(Item(i));
}

template <class Handle>
void push_and_pop(Handle& handle, int count) {
  for (int i = 0; i < count; ++i) {
    handle.try_push(Item(i));
    ASSERT_TRUE(handle.try_pop());
  }
}

template <class Handle>
void stall_in_a_pop(Handle& handle, std::function<void()> meanwhile) {
  handle.try_push(Item(7));
  during_next_move = std::move(meanwhile);
  EXPECT_EQ(handle.try_pop().value().value, 7);
}

template <class Q>
class Linked : public testing::Test {
 protected:
  // Beyond those of an empty queue.
  long nodes() const { return node_heap::live_nodes() - when_empty_; }

  void TearDown() override {
    queue.reset();
    EXPECT_EQ(node_heap::live_nodes(), before_);
  }

 private:
  const long before_ = node_heap::live_nodes();

 protected:
  std::unique_ptr<Q> queue = std::make_unique<Q>();

 private:
  const long when_empty_ = node_heap::live_nodes();
};

using AllLinked = testing::Types<MichaelScottQueue<Item>, KFifoQueue<Item>, ValoisQueue<Item>>;
TYPED_TEST_SUITE(Linked, AllLinked, );

TYPED_TEST(Linked, MemoryStaysFlatBesideAnIdleHandle) {
  auto idle = this->queue->attach();
  push_and_pop(idle, 1);
  auto handle = this->queue->attach();
  for (int i = 0; i < 1000; ++i) {
    push_and_pop(handle, 101);
    ASSERT_LE(this->nodes(), batch);
  }
}

TYPED_TEST(Linked, APushWithoutMemoryLeavesTheValueIntact) {
  auto handle = this->queue->attach();
  Item item(7);
  {
    const node_heap::Exhausted exhausted;
    EXPECT_THROW(handle.try_push(std::move(item)), std::bad_alloc);
  }
  EXPECT_EQ(item.value, 7);  // NOLINT(bugprone-use-after-move)
  EXPECT_TRUE(handle.was_empty());
  push_and_pop(handle, 10);
}

template <class Q>
using WithHazardPointers = Linked<Q>;
using AllWithHazardPointers = testing::Types<MichaelScottQueue<Item>, KFifoQueue<Item>>;
TYPED_TEST_SUITE(WithHazardPointers, AllWithHazardPointers, );

TYPED_TEST(WithHazardPointers, ABurstGoesBackToTheAllocator) {
  {
    auto handle = this->queue->attach();
    push(handle, 10'000);
    EXPECT_EQ(this->nodes(), 10'000);
    while (handle.try_pop()) {
    }
    EXPECT_LT(this->nodes(), batch);
  }
  EXPECT_EQ(this->nodes(), 0);
}

TYPED_TEST(WithHazardPointers, AStalledThreadPinsTwoNodes) {
  auto stalled = this->queue->attach();
  stall_in_a_pop(stalled, [&] {
    {
      auto other = this->queue->attach();
      push_and_pop(other, 10'000);
      EXPECT_LE(this->nodes(), batch + 2);
    }
    EXPECT_EQ(this->nodes(), 2);
  });
}

TYPED_TEST(WithHazardPointers, WhatADepartedHandleCouldNotFreeGoesWithTheNextBatch) {
  auto stalled = this->queue->attach();
  stall_in_a_pop(stalled, [&] {
    auto departing = this->queue->attach();
    push_and_pop(departing, 10);
  });
  EXPECT_EQ(this->nodes(), 2);
  push_and_pop(stalled, batch - 1);
  EXPECT_EQ(this->nodes(), 0);
}

TYPED_TEST(WithHazardPointers, ThreadsThatComeAndGoLeaveNothingBehind) {
  std::vector<std::jthread> threads(8);
  for (auto& thread : threads) {
    thread = std::jthread([&] {
      for (int visit = 0; visit < 100; ++visit) {
        auto handle = this->queue->attach();
        push_and_pop(handle, visit);
      }
    });
  }
  threads.clear();
  EXPECT_TRUE(this->queue->attach().was_empty());
  EXPECT_EQ(this->nodes(), 0);
}

using ValoisMemory = Linked<ValoisQueue<Item>>;

TEST_F(ValoisMemory, KeepsTheNodesOfABurstAndUsesThemAgain) {
  const long allocated = node_heap::allocated_nodes();
  for (int burst = 0; burst < 3; ++burst) {
    auto handle = queue->attach();
    push(handle, 10'000);
    while (handle.try_pop()) {
    }
  }
  EXPECT_EQ(nodes(), 10'000);
  EXPECT_EQ(node_heap::allocated_nodes() - allocated, 10'000);
}

// A stack frame for each node of this chain would overflow the usual 8 MiB.
TEST_F(ValoisMemory, AStalledThreadPinsEveryLaterNodeAndThenFreesThemAll) {
  constexpr int chain = 300'000;
  auto stalled = queue->attach();
  auto other = queue->attach();
  stall_in_a_pop(stalled, [&] { push_and_pop(other, chain); });
  EXPECT_EQ(nodes(), chain + 1);
  push(other, chain + 1);
  EXPECT_EQ(nodes(), chain + 1);
}

using KFifo = KFifoQueue<Item>;

// Numbers the elements of one queue, to tell how many older ones each pop overtakes.
class Observer {
 public:
  explicit Observer(KFifo& queue) : producer_(queue.attach()), consumer_(queue.attach()) {}

  void push(int count = 1) {
    for (int i = 0; i < count; ++i) producer_.try_push(Item(waiting_.emplace_back(next_++)));
  }

  std::size_t pop() {
    const auto item = consumer_.try_pop();
    EXPECT_EQ(item.has_value(), !waiting_.empty());
    if (!item) return 0;
    const auto found = std::lower_bound(waiting_.begin(), waiting_.end(), item->value);
    const std::size_t overtaken = found - waiting_.begin();
    EXPECT_EQ(waiting_.at(overtaken), item->value);
    waiting_.erase(found);
    return overtaken;
  }

  // Keeps the backlog as it is.
  std::size_t most_overtaken_in(int pops) {
    std::size_t most = 0;
    for (int i = 0; i < pops; ++i) {
      push();
      most = std::max(most, pop());
    }
    return most;
  }

  int oldest() const { return waiting_.front(); }

 private:
  KFifo::Handle producer_;
  KFifo::Handle consumer_;
  std::deque<int> waiting_;
  int next_ = 0;
};

constexpr std::array balancers{Balancer::perfect, Balancer::random, Balancer::d_random};

TEST(KFifoQueue, PopsThatFindNothingLeaveKAsItIs) {
  std::mt19937 random(1);
  for (const std::size_t partials : {1, 2, 5, 16}) {
    KFifo queue({}, {.partials = partials});
    Observer observer(queue);
    for (int burst = 0; burst < 200; ++burst) {
      observer.push(int(random() % 40));
      for (auto pops = 40 + random() % 7; pops > 0; --pops) ASSERT_LT(observer.pop(), partials);
    }
  }
}

TEST(KFifoQueue, KFollowsPOnceTheEarlierRoundsHaveLeft) {
  KFifo queue({}, {.partials = 8});
  Observer observer(queue);
  observer.push(100);
  for (const std::size_t partials : {1, 64, 3, 1}) {
    const std::size_t earlier = queue.partials();
    queue.set_partials(partials);
    EXPECT_EQ(queue.partials(), partials);
    EXPECT_LT(observer.most_overtaken_in(int(100 + earlier)), std::max(earlier, partials));
    const std::size_t overtaken = observer.most_overtaken_in(500);
    EXPECT_LT(overtaken, partials);
    EXPECT_EQ(overtaken == 0, partials == 1);
  }
}

TEST(KFifoQueue, LoweringPStrandsNothingEvenIfTheQueueNeverRunsEmpty) {
  for (const Balancer balancer : balancers) {
    KFifo queue({}, {.balancer = balancer, .partials = 16, .choices = 8});
    Observer observer(queue);
    observer.push(500);
    queue.set_partials(2);
    observer.most_overtaken_in(2000);
    EXPECT_GE(observer.oldest(), 500);
  }
}

TEST(KFifoQueue, EveryBalancerKeepsFifoOrderWithOnePartialQueue) {
  for (const Balancer balancer : balancers) {
    KFifo queue({}, {.balancer = balancer, .partials = 1});
    Observer observer(queue);
    observer.push(100);
    EXPECT_EQ(observer.most_overtaken_in(1000), 0U);
  }
}

TEST(KFifoQueue, TwoChoicesDeviateFarLessThanOneUnderABacklog) {
  const auto deviation = [](Balancer balancer, int backlog) {
    KFifo queue({}, {.balancer = balancer, .partials = 8});
    Observer observer(queue);
    observer.push(backlog);
    return observer.most_overtaken_in(30'000);
  };
  const std::size_t at_random = deviation(Balancer::random, 2000);
  EXPECT_GT(at_random, 4 * deviation(Balancer::random, 100));
  EXPECT_GT(at_random, 3 * deviation(Balancer::d_random, 2000));
}

TEST(KFifoQueue, RefusesOptionsOutOfRange) {
  const auto refuses = [](KFifoOptions options, const char* message) {
    EXPECT_THAT([&] { KFifo({}, options); }, ThrowsMessage<std::invalid_argument>(HasSubstr(message)));
  };
  refuses({.partials = 0}, "partials must be from 1 to 64, not 0");
  refuses({.partials = 5, .max_partials = 4}, "partials must be from 1 to 4, not 5");
  refuses({.max_partials = 1025}, "max_partials must be from 1 to 1024");
  refuses({.choices = 0}, "choices must be from 1");
}

TEST(KFifoQueue, AChangeOfPThatFailsLeavesItAsItWas) {
  KFifo queue;
  Observer observer(queue);
  EXPECT_THROW(queue.set_partials(0), std::invalid_argument);
  EXPECT_THROW(queue.set_partials(65), std::invalid_argument);
  {
    const node_heap::Exhausted exhausted;
    EXPECT_THROW(queue.set_partials(8), std::bad_alloc);
  }
  EXPECT_EQ(queue.partials(), 4U);
  observer.push(100);
  EXPECT_LT(observer.most_overtaken_in(100), 4U);
}

TEST(KFifoQueue, TakesMemoryOnlyForThePartialQueuesInUse) {
  const std::size_t before = node_heap::allocated_aligned_bytes();
  const KFifo queue(MaxThreads{8}, {.partials = 4, .max_partials = 1024});
  // Threads, partial queues with a node each, and the header of the threads' array.
  EXPECT_LE(node_heap::allocated_aligned_bytes() - before, 8 * 128 + 4 * (512 + 64) + 128U);
}

}  // namespace
}  // namespace fairlane::queues::harness
