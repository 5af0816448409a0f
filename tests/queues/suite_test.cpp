// What every queue owes its users, on one thread and on real ones.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <deque>
#include <numeric>
#include <random>
#include <thread>

#include "tests/queues/harness/subject.hpp"

namespace fairlane::queues::harness {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

class EveryQueue : public testing::TestWithParam<Subject> {
 protected:
  static std::unique_ptr<AnyQueue> make(std::size_t capacity, std::size_t max_threads) {
    return GetParam().make(Capacity{capacity}, MaxThreads{max_threads});
  }

  void TearDown() override {
    EXPECT_EQ(ledger.alive(), 0);
    EXPECT_EQ(ledger.misuses(), 0);
  }

  Ledger ledger;
};

INSTANTIATE_TEST_SUITE_P(Queues, EveryQueue, testing::ValuesIn(subjects()),
                         testing::PrintToStringParamName());

void push(AnyHandle& handle, int value) {
  while (handle.try_push(value) != PushOutcome::stored) StdPlatform::yield();
}

TEST_P(EveryQueue, OneHandleSeesTheClaimedOrderAndExactCapacity) {
  std::mt19937 random(1);
  for (const std::size_t capacity : {1, 2, 3, 7, 64, 1000}) {
    const auto queue = make(capacity, 1);
    const auto handle = queue->attach();
    std::deque<int> model;
    const int phase = GetParam().bounded ? 3000 : 3000 / static_cast<int>(GetParam().variants);
    for (int i = 0; i < 4 * phase; ++i) {
      const bool filling = i / phase % 2 == 0;
      if (random() % 4 < (filling ? 3U : 1U)) {
        const bool fits = !GetParam().bounded || model.size() < capacity;
        ASSERT_EQ(handle->try_push(i), fits ? PushOutcome::stored : PushOutcome::full);
        if (fits) model.push_back(i);
      } else if (model.empty()) {
        ASSERT_EQ(handle->try_pop(), std::nullopt);
      } else {
        const auto popped = std::find(model.begin(), model.end(), handle->try_pop());
        ASSERT_NE(popped, model.end());
        ASSERT_LE(Deviation(popped - model.begin()), GetParam().claims.k);
        model.erase(popped);
      }
      ASSERT_EQ(handle->was_empty(), model.empty());
      if (GetParam().peeks) {
        ASSERT_EQ(handle->peek(), model.empty() ? std::nullopt : std::optional(model.front()));
      }
      ASSERT_EQ(ledger.alive(), std::ssize(model));
    }
  }
}

TEST_P(EveryQueue, DestroysWhatIsLeftExactlyOnce) {
  for (const int popped : {0, 1, 2, 64, 1024, 1499, 1500}) {
    auto queue = make(1500, 1);
    auto handle = queue->attach();
    for (int i = 0; i < 1500; ++i) push(*handle, i);
    for (int i = 0; i < popped; ++i) ASSERT_TRUE(handle->try_pop());
    handle.reset();
    EXPECT_EQ(ledger.alive(), 1500 - popped);
    queue.reset();
    EXPECT_EQ(ledger.alive(), 0);
  }
}

TEST_P(EveryQueue, DeliversWhatDepartedHandlesLeft) {
  const auto queue = make(100, 2);
  for (int i = 0; i < 100; ++i) push(*queue->attach(), i);
  std::vector<int> popped;
  while (const auto value = queue->attach()->try_pop()) popped.push_back(*value);
  std::vector<int> all(100);
  std::iota(all.begin(), all.end(), 0);
  std::sort(popped.begin(), popped.end());
  EXPECT_EQ(popped, all);
}

TEST_P(EveryQueue, RefusesOneHandleTooManyUntilAnotherEnds) {
  const auto queue = make(4, 2);
  auto first = queue->attach();
  const auto second = queue->attach();
  EXPECT_THAT([&] { queue->attach(); }, ThrowsMessage<TooManyThreads>(HasSubstr("all 2 handles")));
  push(*first, 5);
  first.reset();
  EXPECT_EQ(queue->attach()->try_pop(), 5);
}

TEST_P(EveryQueue, AssigningAHandleEndsTheOldOneAndCarriesOnTheNew) {
  const auto queue = make(4, 2);
  const auto target = queue->attach();
  auto source = queue->attach();
  for (const int value : {1, 2}) push(*source, value);
  std::vector popped{source->try_pop()};
  target->take_over(*source);
  source.reset();
  const auto third = queue->attach();
  EXPECT_THROW(queue->attach(), TooManyThreads);
  push(*target, 3);
  for (int i = 0; i < 2; ++i) popped.push_back(target->try_pop());
  if (GetParam().claims.k != 0) std::sort(popped.begin(), popped.end());
  EXPECT_THAT(popped, testing::ElementsAre(1, 2, 3));
}

TEST_P(EveryQueue, RefusesLimitsOfZeroOrBeyondReach) {
  for (const std::size_t limit : {std::size_t{0}, SIZE_MAX}) {
    EXPECT_THAT([&] { make(4, limit); }, ThrowsMessage<std::invalid_argument>(HasSubstr("MaxThreads")));
    if (!GetParam().bounded) continue;
    EXPECT_THAT([&] { make(limit, 4); }, ThrowsMessage<std::invalid_argument>(HasSubstr("Capacity")));
  }
}

TEST_P(EveryQueue, AbortsIfDestroyedBeforeAHandle) {
  // All of it happens in the forked child, which would not inherit a helper's thread.
  const auto destroy_too_early = [&] {
    auto queue = make(4, 1);
    const auto handle = queue->attach();
    queue.reset();
  };
  EXPECT_DEATH(destroy_too_early(), "destroyed before one of its handles");
}

struct Load {
  int producers;
  int consumers;
  std::size_t capacity;
  int each;           // elements from each producer
  int handle_serves;  // pushes, after which a producer changes its handle
};

// Every element must arrive once, and each consumer must get each handle's elements in order, or with
// at most k younger ones ahead of any.
void expect_delivery(const Subject& subject, Load load) {
  if (subject.claims.single_consumer) load.consumers = 1;
  const auto queue =
      subject.make(Capacity{load.capacity}, MaxThreads{std::size_t(load.producers + load.consumers)});
  std::atomic<int> producing{load.producers};
  std::vector<std::vector<int>> received(load.consumers);
  std::vector<std::jthread> threads;
  threads.reserve(load.producers + load.consumers);
  for (auto& values : received) {
    threads.emplace_back([&] {
      const auto handle = queue->attach();
      for (bool last_round = false; !last_round; StdPlatform::yield()) {
        last_round = producing == 0;
        while (const auto value = handle->try_pop()) values.push_back(*value);
      }
    });
  }
  for (int producer = 0; producer < load.producers; ++producer) {
    threads.emplace_back([&, producer] {
      for (int sent = 0; sent < load.each;) {
        const auto handle = queue->attach();
        for (int i = 0; i < load.handle_serves; ++i) push(*handle, producer * load.each + sent++);
      }
      --producing;
    });
  }
  threads.clear();
  if (subject.claims.empty_when_busy) {
    const auto handle = queue->attach();
    while (const auto value = handle->try_pop()) received[0].push_back(*value);
  }

  std::vector<int> arrivals(load.producers * load.each);
  for (const auto& values : received) {
    std::vector<std::vector<int>> by_handle(arrivals.size() / load.handle_serves);
    for (const int value : values) {
      ++arrivals.at(value);
      auto& sorted = by_handle[value / load.handle_serves];
      const auto younger = std::lower_bound(sorted.begin(), sorted.end(), value);
      ASSERT_LE(Deviation(sorted.end() - younger), subject.claims.k) << value;
      sorted.insert(younger, value);
    }
  }
  EXPECT_EQ(std::count(arrivals.begin(), arrivals.end(), 1), std::ssize(arrivals));
}

TEST_P(EveryQueue, ThreadsDeliverEverythingOnceAndInOrder) {
  expect_delivery(GetParam(),
                  {.producers = 1, .consumers = 1, .capacity = 256, .each = 20'000, .handle_serves = 20'000});
  expect_delivery(GetParam(),
                  {.producers = 3, .consumers = 3, .capacity = 64, .each = 5000, .handle_serves = 5000});
}

TEST_P(EveryQueue, ThreadsGetThroughCapacityTwo) {
  expect_delivery(GetParam(),
                  {.producers = 2, .consumers = 2, .capacity = 2, .each = 300, .handle_serves = 300});
}

TEST_P(EveryQueue, ThirtyTwoThreadsForEachCoreComeAndGo) {
  // The cap keeps a large machine within its limit on threads.
  const int cores = std::clamp(static_cast<int>(std::thread::hardware_concurrency()), 2, 16);
  expect_delivery(GetParam(), {.producers = 24 * cores,
                               .consumers = 8 * cores,
                               .capacity = 500,
                               .each = 5 * (80 / cores),
                               .handle_serves = 5});
}

// With nothing to tell elements apart, only the count shows one that is lost or repeated.
TEST_P(EveryQueue, ThreadsGetEqualValuesThroughCapacityTwo) {
  constexpr int each = 300;
  const auto queue = make(2, 4);
  std::atomic<int> missing{2 * each};
  const auto produce = [&] {
    const auto handle = queue->attach();
    for (int i = 0; i < each; ++i) push(*handle, 7);
  };
  const auto consume = [&] {
    const auto handle = queue->attach();
    for (; missing > 0; StdPlatform::yield()) {
      while (handle->try_pop() == 7) --missing;
    }
  };
  {
    const std::array producers{std::jthread(produce), std::jthread(produce)};
    const std::jthread rival = GetParam().claims.single_consumer ? std::jthread() : std::jthread(consume);
    consume();
  }
  EXPECT_EQ(missing, 0);
  EXPECT_TRUE(queue->attach()->was_empty());
}

// The handshake that queue.hpp describes. One element at a time, so that no later push makes up for a lost
// wake-up: that would hang here.
TEST_P(EveryQueue, ASleepingConsumerIsAlwaysWoken) {
  constexpr std::uint32_t rounds = 2000;
  const auto queue = make(4, 2);
  std::atomic<std::uint32_t> asleep{0};
  std::atomic<std::uint32_t> received{0};
  const std::jthread producer([&] {
    const auto handle = queue->attach();
    for (std::uint32_t i = 0; i < rounds; ++i) {
      push(*handle, 1);
      if (asleep.exchange(0) == 1) StdPlatform::unpark_all(asleep);
      StdPlatform::park(received, i);
    }
  });
  const auto handle = queue->attach();
  while (received < rounds) {
    asleep.exchange(1);
    if (handle->was_empty()) StdPlatform::park(asleep, 1);
    if (!handle->try_pop()) continue;
    ++received;
    StdPlatform::unpark_all(received);
  }
  EXPECT_TRUE(handle->was_empty());
}

using LinearizableQueue = EveryQueue;
INSTANTIATE_TEST_SUITE_P(Queues, LinearizableQueue, testing::ValuesIn(subjects(is_linearizable_for_all)),
                         testing::PrintToStringParamName());

TEST_P(LinearizableQueue, AlternatingThreadsNeverFailWithCapacityEqualToThreads) {
  constexpr std::size_t count = 4;
  const auto queue = make(count, count);
  std::vector<std::jthread> threads(count);
  for (auto& thread : threads) {
    thread = std::jthread([&] {
      const auto handle = queue->attach();
      for (std::uint64_t i = 0; i < 20'000 / GetParam().variants; ++i) {
        PushOutcome outcome;
        while ((outcome = handle->try_push(7)) == PushOutcome::busy) StdPlatform::yield();
        ASSERT_EQ(outcome, PushOutcome::stored);
        std::optional<int> popped;
        while (!(popped = handle->try_pop()) && GetParam().claims.empty_when_busy) StdPlatform::yield();
        ASSERT_EQ(popped, 7);
      }
    });
  }
}

TEST(StdPlatformFence, OneOfTwoThreadsSeesTheOthersStore) {
  for (int round = 0; round < 100; ++round) {
    std::atomic<std::uint32_t> word{0};
    std::array<std::atomic<bool>, 2> stored{};
    std::array<bool, 2> saw{};
    const auto side = [&](std::size_t self) {
      stored[self].store(true, std::memory_order_relaxed);
      StdPlatform::fence(word);
      saw[self] = stored[1 - self].load(std::memory_order_relaxed);
    };
    std::thread other(side, 1);
    side(0);
    other.join();
    ASSERT_TRUE(saw[0] || saw[1]);
  }
}

}  // namespace
}  // namespace fairlane::queues::harness
