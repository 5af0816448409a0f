// What HelperQueue and SequentialQueue promise beyond the shared suite.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <atomic>
#include <memory>
#include <new>
#include <string>
#include <thread>
#include <tuple>
#include <vector>

#include <fairlane/queues/helper_queue.hpp>
#include <fairlane/queues/sequential_queue.hpp>

namespace fairlane::queues {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

static_assert(Queue<HelperQueue<std::unique_ptr<int>>> && Queue<SequentialQueue<std::unique_ptr<int>>>);

// Real threads, and a view of what they do. Every node has one atomic pointer, which is how nodes are
// counted.
struct Watched : StdPlatform {
  static inline std::atomic<long> pointers{0};
  static inline std::atomic<int> parked{0};
  static inline bool out_of_memory = false;

  struct Counted {
    Counted() {
      if (out_of_memory) throw std::bad_alloc();
      pointers.fetch_add(1, std::memory_order_relaxed);
    }
    ~Counted() { pointers.fetch_sub(1, std::memory_order_relaxed); }
  };

  template <class T>
  struct Pointer : std::atomic<T>, Counted {
    explicit Pointer(T value) : std::atomic<T>(value) {}
  };

  template <class T>
  using Atomic = std::conditional_t<std::is_pointer_v<T>, Pointer<T>, std::atomic<T>>;

  static void park(const std::atomic<std::uint32_t>& word, std::uint32_t seen) {
    parked.fetch_add(1, std::memory_order_relaxed);
    StdPlatform::park(word, seen);
    parked.fetch_sub(1, std::memory_order_relaxed);
  }

  static void wait_until_parked(int threads) {
    while (parked.load(std::memory_order_relaxed) != threads) yield();
  }
};

using Text = std::string;

template <class Q>
class Helped : public testing::Test {
 protected:
  Q queue;
  typename Q::Handle handle = queue.attach();
};

using Both = testing::Types<HelperQueue<Text, Watched>, SequentialQueue<Text, Watched>>;
TYPED_TEST_SUITE(Helped, Both, );

TYPED_TEST(Helped, PeekLeavesTheElementEvenIfItsReaderThrows) {
  const HelperThread helper(this->queue);
  auto& worker = this->handle;
  EXPECT_EQ(worker.peek(), std::nullopt);
  worker.try_push("front");
  worker.try_push("back");
  EXPECT_EQ(worker.peek(), "front");
  EXPECT_EQ(worker.peek(&Text::size), 5U);
  EXPECT_THROW(std::ignore = worker.peek([](const Text& text) { return text.at(9); }), std::out_of_range);
  EXPECT_EQ(this->queue.attach().try_pop(), "front");
}

TYPED_TEST(Helped, APopWaitsForAPeekAtItsElementAndNoOtherPopDoes) {
  const HelperThread helper(this->queue);
  for (const char* text : {"first", "second"}) this->handle.try_push(text);
  std::jthread popper;
  const auto read_slowly = [&](const Text& front) {
    popper = std::jthread([&] { EXPECT_EQ(this->queue.attach().try_pop(), "first"); });
    auto other = this->queue.attach();
    while (other.peek() != "second") Watched::yield();
    EXPECT_EQ(other.try_pop(), "second");
    Watched::wait_until_parked(2);
    return front;
  };
  EXPECT_EQ(this->handle.peek(read_slowly), "first");
}

TYPED_TEST(Helped, PeeksRacingWithPopsSeeWholeElementsInOrder) {
  const auto text_of = [](int number) { return std::to_string(10'000 + number) + Text(40, '.'); };
  const HelperThread helper(this->queue);
  for (int i = 0; i < 2000; ++i) this->handle.try_push(text_of(i));
  const std::jthread peeker([&] {
    auto own = this->queue.attach();
    Text latest = text_of(0);
    while (const auto front = own.peek()) ASSERT_LE(std::exchange(latest, *front), *front);
  });
  for (int i = 0; i < 2000; ++i) EXPECT_EQ(this->handle.try_pop(), text_of(i));
}

TYPED_TEST(Helped, AWorkerSleepsUntilAHelperStarts) {
  std::jthread worker([&] {
    this->handle.try_push("patient");
    EXPECT_EQ(this->handle.try_pop(), "patient");
  });
  Watched::wait_until_parked(1);
  const HelperThread helper(this->queue);
  worker.join();
}

TYPED_TEST(Helped, IdleHelpersSleepUntilThereIsARequest) {
  const HelperThread helper(this->queue);
  const HelperThread backup(this->queue);
  for (int round = 0; round < 3; ++round) {
    Watched::wait_until_parked(2);
    EXPECT_TRUE(this->handle.was_empty());
  }
}

TYPED_TEST(Helped, ABackupStandsDownWhileTheFirstHelperIsAtWork) {
  TypeParam tireless(MaxThreads{1}, Patience{.spins = 0, .yields = UINT32_MAX});
  const HelperThread helper(tireless);
  const HelperThread backup(tireless);
  auto worker = tireless.attach();
  while (Watched::parked == 0) ASSERT_TRUE(worker.was_empty());
}

TYPED_TEST(Helped, HelpersComeAndGoUnderLoad) {
  constexpr int total = 3000;
  std::atomic<bool> done{false};
  const auto work_in_shifts = [&] {
    while (!done) {
      const HelperThread helper(this->queue);
      Watched::yield();
    }
  };
  std::jthread early(work_in_shifts);
  std::jthread late(work_in_shifts);
  const HelperThread steady(this->queue);
  const std::jthread producer([&] {
    auto own = this->queue.attach();
    for (int i = 0; i < total; ++i) own.try_push(std::to_string(i));
  });
  for (int expected = 0; expected < total;) {
    if (const auto text = this->handle.try_pop()) {
      EXPECT_EQ(*text, std::to_string(expected++));
    }
  }
  done = true;
}

TYPED_TEST(Helped, RefusesOneHelperTooManyUntilAnotherEnds) {
  std::vector<typename TypeParam::Helper> helpers;
  while (helpers.size() < max_helpers) helpers.push_back(this->queue.make_helper());
  EXPECT_THAT([&] { std::ignore = this->queue.make_helper(); },
              ThrowsMessage<std::length_error>(HasSubstr("at most 8 helpers")));
  helpers.back().stop();
  helpers.back().run();  // returns at once
  helpers.pop_back();
  const HelperThread helper(this->queue);
  EXPECT_TRUE(this->handle.was_empty());
}

TYPED_TEST(Helped, FreesABurstAsItIsPopped) {
  constexpr long chunk = 8192 / (sizeof(Text) + 24);
  const long before = Watched::pointers;
  {
    TypeParam own_queue(MaxThreads{1});
    const long when_new = Watched::pointers;
    const HelperThread helper(own_queue);
    auto worker = own_queue.attach();
    for (long i = 0; i < 40 * chunk; ++i) worker.try_push("burst");
    EXPECT_GE(Watched::pointers - when_new, 40 * chunk);
    while (worker.try_pop()) {
    }
    EXPECT_LE(Watched::pointers - when_new, 6 * chunk);
  }
  EXPECT_EQ(Watched::pointers, before);
}

TYPED_TEST(Helped, APushWithoutMemoryLeavesValueAndQueueIntact) {
  const HelperThread helper(this->queue);
  int refusals = 0;
  for (int i = 0; i < 400; ++i) {
    Text text = std::to_string(i);
    Watched::out_of_memory = true;
    try {
      this->handle.try_push(std::move(text));
    } catch (const std::bad_alloc&) {
      ++refusals;
      Watched::out_of_memory = false;
      this->handle.try_push(std::move(text));  // NOLINT(bugprone-use-after-move): it was refused
    }
    Watched::out_of_memory = false;
  }
  EXPECT_GE(refusals, 2);
  for (int i = 0; i < 400; ++i) ASSERT_EQ(this->handle.try_pop(), std::to_string(i));
  EXPECT_TRUE(this->handle.was_empty());
}

TEST(Poller, SpinsOnlyNowAndThenUntilSpinningPaysAgain) {
  constexpr Patience patience{.spins = 100, .yields = 1};
  detail::Poller<StdPlatform> poller;
  int looks = 0;
  for (int wait = 0; wait < 640; ++wait) EXPECT_FALSE(poller.poll(patience, 1, [&] { return ++looks == 0; }));
  EXPECT_LT(looks, 640 * 5);
  const auto met_by_spinning = [&] {
    return poller.poll(patience, 1, [left = 50]() mutable { return --left == 0; });
  };
  for (int wait = 0; wait < 64; ++wait) met_by_spinning();
  EXPECT_TRUE(met_by_spinning());
}

TEST(HelperQueue, EachEndNeedsOnlyItsOwnHelper) {
  HelperQueue<Text, Watched> queue;
  auto handle = queue.attach();
  {
    const HelperThread pushes(queue, Duty::pushes);
    handle.try_push("through");
  }
  const HelperThread pops(queue, Duty::pops);
  EXPECT_EQ(handle.try_pop(), "through");
}

TEST(HelperQueue, RefusesAnUnknownDuty) {
  HelperQueue<Text, Watched> queue;
  EXPECT_THAT([&] { std::ignore = queue.make_helper(Duty{}); },
              ThrowsMessage<std::invalid_argument>(HasSubstr("Duty")));
}

TEST(SequentialQueue, PushesNeedNoHelperAndABusyLaneDoesNotShutOutAQuietOne) {
  SequentialQueue<Text, Watched> queue;
  auto flood = queue.attach();
  auto quiet = queue.attach();
  auto consumer = queue.attach();
  for (int i = 0; i < 5000; ++i) flood.try_push("flood");
  const HelperThread helper(queue);
  EXPECT_EQ(consumer.try_pop(), "flood");
  quiet.try_push("quiet");
  int ahead = 0;
  while (consumer.try_pop().value() != "quiet") ++ahead;
  EXPECT_LT(ahead, 500);  // three chunks
}

}  // namespace
}  // namespace fairlane::queues
