// What the common suite cannot ask of the rings under the deterministic scheduler: waiting, closing, narrow
// counters and bulk operations. The planted bugs are in ring_mutants.cmake.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <functional>
#include <random>
#include <tuple>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

#include <fairlane/queues/bulk.hpp>
#include <fairlane/queues/hybrid_queue.hpp>
#include <fairlane/queues/spin_queue.hpp>
#include <fairlane/queues/ticket_channel.hpp>
#include <fairlane/queues/waiting.hpp>

#include "ring_mutants.hpp"
#include "tests/queues/harness/explore.hpp"
#include "tests/queues/narrow_platform.hpp"
#include "tests/queues/waiting_scenario.hpp"

namespace fairlane::queues::harness {
namespace {

using testing::HasSubstr;

using Narrowed = Narrow<SimulatedPlatform, std::uint8_t>;

template <template <class, class> class Q, class P = SimulatedPlatform>
Subject simulated() {
  return {"Ring", {}, true, nullptr, &Erased<Q<Item, P>>::make};
}

// Records one process for each of the threads that share it.
class Recorder {
 public:
  Recorder(std::size_t threads, std::size_t capacity)
      : history_{std::vector<Process>(threads), {}, capacity} {}

  std::uint64_t now() { return ++clock_; }
  void add(std::size_t thread, std::uint64_t began, Answer answer, int value = 0) {
    Process& process = history_.processes[thread];
    const bool refusal = answer == Answer::full || answer == Answer::empty;
    // Retries would make the history too long to check.
    if (refusal && !process.empty() && process.back().answer == answer) return;
    process.push_back({answer, value, began, now()});
  }

  std::string fault() const {
    return is_consistent(history_, Consistency::linearizable) ? ""
                                                              : "not linearizable\n" + describe(history_);
  }

 private:
  History history_;
  std::uint64_t clock_ = 0;
};

// Two producers and two consumers, which choose between the blocking and the non-waiting call each time.
template <class Channel>
std::string mix_interfaces(std::uint64_t seed) {
  const std::size_t capacity = 1 + seed % 3;
  auto channel = std::make_unique<Channel>(Capacity{capacity}, MaxThreads{4});
  std::mt19937_64 random(seed);
  Recorder recorder(4, capacity);
  const auto produce = [&](int self) {
    auto handle = channel->attach();
    for (int value = self * 10; value < self * 10 + 4; yield_step()) {
      const auto began = recorder.now();
      const PushOutcome outcome = random() % 2 == 0 ? handle.push(Item(value)) : handle.try_push(Item(value));
      if (outcome == PushOutcome::full) recorder.add(self, began, Answer::full);
      if (outcome == PushOutcome::stored) recorder.add(self, began, Answer::pushed, value++);
    }
  };
  const auto consume = [&](int self) {
    auto handle = channel->attach();
    for (int left = 4; left > 0; yield_step()) {
      const auto began = recorder.now();
      const auto polled = random() % 2 == 0 ? Polled<Item>{PopOutcome::popped, handle.pop()} : handle.poll();
      if (polled.outcome == PopOutcome::empty) recorder.add(self, began, Answer::empty);
      if (polled.outcome != PopOutcome::popped) continue;
      recorder.add(self, began, Answer::popped, polled.value.value().value());
      --left;
    }
  };
  const Threads threads{[&] { produce(0); }, [&] { produce(1); }, [&] { consume(2); }, [&] { consume(3); }};
  return runs_to_its_end(channel, seed, threads) ? recorder.fault() : "hung";
}

template <class Channel, class How>
std::string deliver_by_channel(Close close, How how) {
  return first_fault([&](std::uint64_t seed) {
    return deliver(seed, close, [&] {
      auto queue = Closable::of(std::make_shared<Channel>(Capacity{1 + seed % 3}, MaxThreads{4}), how);
      queue->drains = how == How::drain;
      return queue;
    });
  });
}

using Channel = TicketChannel<Item, SimulatedPlatform>;

TEST(SimulatedTicketChannel, BlockingAndNonWaitingCallsAreLinearizableTogether) {
  EXPECT_EQ(first_fault(mix_interfaces<Channel>), "");
  EXPECT_EQ(first_fault(mix_interfaces<TicketChannel<Item, Narrowed>>), "");
}

TEST(SimulatedTicketChannel, LosesNoWakeUp) {
  EXPECT_EQ(deliver_by_channel<Channel>(Close::never, Closing::drain), "");
}

TEST(SimulatedTicketChannel, DrainingDeliversAllThatWasStoredAndReleasesEveryone) {
  EXPECT_EQ(deliver_by_channel<Channel>(Close::at_any_time, Closing::drain), "");
  EXPECT_EQ((deliver_by_channel<TicketChannel<Item, Narrowed>>(Close::at_any_time, Closing::drain)), "");
}

TEST(SimulatedTicketChannel, AbandoningReleasesEveryoneAndDestroysWhatIsLeft) {
  EXPECT_EQ(deliver_by_channel<Channel>(Close::at_any_time, Closing::abandon), "");
}

TEST(SimulatedTicketChannel, PollAnswersClosedOnlyWhenDrainedWhileTwoThreadsClose) {
  const auto play = [](std::uint64_t seed) -> std::string {
    auto channel = std::make_unique<Channel>(Capacity{2}, MaxThreads{2});
    int unpopped = 0;
    const auto produce = [&] {
      auto handle = channel->attach();
      for (int i = 0; i < 6; ++i) unpopped += int{handle.try_push(Item(i)) == PushOutcome::stored};
    };
    const auto consume = [&] {
      auto handle = channel->attach();
      for (PopOutcome outcome{}; outcome != PopOutcome::closed; yield_step()) {
        outcome = handle.poll().outcome;
        unpopped -= int{outcome == PopOutcome::popped};
        if (seed % 2 == 0 && handle.try_pop()) --unpopped;
      }
      EXPECT_EQ(channel->status(), ChannelStatus{.closed = true});
    };
    const auto close = [&] {
      for (std::uint64_t i = 0; i < seed % 23; ++i) yield_step();
      channel->close(Closing::drain);
    };
    if (!runs_to_its_end(channel, seed, {produce, consume, close, close})) return "hung";
    return unpopped == 0 ? "" : "lost an element";
  };
  EXPECT_EQ(first_fault(play), "");
}

// Freezes a thread that pushes and pops once at each of its steps, and runs `other` meanwhile.
template <class Q, class Other>
void at_each_step_of_a_push_and_a_pop(Other other) {
  for (std::uint64_t seed = 0; seed < 20; ++seed) {
    for (std::uint64_t at = 0;; ++at) {
      Q queue(Capacity{2}, MaxThreads{2});
      auto slow = queue.attach();
      auto handle = queue.attach();
      const auto push_and_pop = [&] {
        std::ignore = slow.try_push(Item(1));
        std::ignore = slow.try_pop();
      };
      const Ending ending =
          simulate({.seed = seed, .freeze = Freeze{0, at}}, {push_and_pop, [&] { other(handle); }});
      ASSERT_FALSE(ending.blocked || ending.hung) << "seed " << seed << ", step " << at;
      if (!ending.froze) break;
    }
  }
}

TEST(SimulatedTicketChannel, NonWaitingCallsAnswerBusyRatherThanWaitForAFrozenThread) {
  int busy_pushes = 0;
  int busy_pops = 0;
  at_each_step_of_a_push_and_a_pop<Channel>([&](Channel::Handle& handle) {
    for (int i = 0; i < 4; ++i) {
      busy_pushes += int{handle.try_push(Item(2)) == PushOutcome::busy};
      busy_pops += int{handle.poll().outcome == PopOutcome::busy};
    }
  });
  EXPECT_GT(busy_pushes, 0);
  EXPECT_GT(busy_pops, 0);
}

using Hybrid = HybridQueue<Item, SimulatedPlatform>;

TEST(SimulatedHybridQueue, PopsFinishWhereverAPushOrAPopFreezes) {
  int popped = 0;
  at_each_step_of_a_push_and_a_pop<Hybrid>([&](Hybrid::Handle& handle) {
    for (int i = 0; i < 8; ++i) popped += int{!handle.was_empty() && handle.try_pop()};
  });
  EXPECT_GT(popped, 0);
}

TEST(SimulatedHybridQueue, PushesGoRoundTheRingWhereverAPopFreezes) {
  for (std::uint64_t run = 0; run < 200; ++run) {
    Hybrid queue(Capacity{2}, MaxThreads{2});
    auto slow = queue.attach();
    auto handle = queue.attach();
    ASSERT_EQ(handle.try_push(Item(0)), PushOutcome::stored);
    const auto laps = [&] {
      for (int i = 0; i < 10; ++i) {
        EXPECT_EQ(handle.try_push(Item(i)), PushOutcome::stored);
        std::ignore = handle.try_pop();
      }
    };
    const Schedule schedule{.seed = run / 10, .freeze = Freeze{0, run % 10}};
    ASSERT_FALSE(simulate(schedule, {[&] { std::ignore = slow.try_pop(); }, laps}).blocked);
  }
}

TEST(SimulatedRings, StayLinearizableWithNarrowCounters) {
  const Scenario laps{.threads = 3, .operations = 8, .capacity = 3};
  EXPECT_EQ(explore(simulated<TicketChannel, Narrowed>(), laps, seeds), "");
  EXPECT_EQ(explore(simulated<HybridQueue, Narrowed>(), laps, seeds), "");
  EXPECT_EQ(explore(simulated<SpinQueue, Narrowed>(), laps, seeds), "");
}

// Each element is recorded as an operation of its own.
template <class Q>
std::string move_in_bulk(std::uint64_t seed) {
  const std::size_t capacity = 2 + seed % 3;
  auto queue = std::make_unique<Q>(Capacity{capacity}, MaxThreads{3});
  std::mt19937_64 random(seed);
  Recorder recorder(3, capacity);
  const auto work = [&](std::size_t self) {
    auto handle = queue->attach();
    int last_value = static_cast<int>(self) * 100;
    for (int call = 0; call < 3; ++call) {
      std::vector<Item> items;
      for (std::uint64_t left = 1 + random() % 3; left > 0; --left) items.emplace_back(++last_value);
      const int first = items.front().value();
      const bool pushes = random() % 2 == 0;
      const auto began = recorder.now();
      const std::size_t count = pushes ? try_push_many(handle, items) : try_pop_many(handle, items);
      if (count == 0) recorder.add(self, began, pushes ? Answer::full : Answer::empty);
      for (std::size_t i = 0; i < count; ++i) {
        const int value = pushes ? first + static_cast<int>(i) : items[i].value();
        recorder.add(self, began, pushes ? Answer::pushed : Answer::popped, value);
      }
    }
  };
  const Threads threads{[&] { work(0); }, [&] { work(1); }, [&] { work(2); }};
  return runs_to_its_end(queue, seed, threads) ? recorder.fault() : "hung";
}

TEST(SimulatedRings, BulkOperationsAreLinearizableElementByElement) {
  EXPECT_EQ(first_fault(move_in_bulk<SpinQueue<Item, SimulatedPlatform>>), "");
  EXPECT_EQ(first_fault(move_in_bulk<Hybrid>), "");
}

// Any subject, as a Queue for Waiting to wrap.
class Borrowed {
 public:
  using value_type = Item;

  class Handle {
   public:
    explicit Handle(AnyQueue& queue) : handle_(queue.attach()) {}
    PushOutcome try_push(Item&& item) { return handle_->try_push(item.value()); }
    bool was_empty() { return handle_->was_empty(); }
    std::optional<Item> try_pop() {
      const auto value = handle_->try_pop();
      return value ? std::optional<Item>(std::in_place, *value) : std::nullopt;
    }

   private:
    std::unique_ptr<AnyHandle> handle_;
  };

  Borrowed(Capacity, MaxThreads, std::unique_ptr<AnyQueue> queue) : queue_(std::move(queue)) {}
  Handle attach() { return Handle(*queue_); }

 private:
  std::unique_ptr<AnyQueue> queue_;
};

template <template <class, class> class Adaptor>
std::string deliver_by_waiting(const Subject& subject, Close close, std::uint64_t count = seeds) {
  const auto play = [&](std::uint64_t seed) {
    return deliver(seed, close, [&] {
      const Capacity capacity{1 + seed % 2};
      auto inner = subject.make_simulated(capacity, MaxThreads{4});
      AnyQueue* helped = inner.get();
      auto queue = Closable::of(
          std::make_shared<Adaptor<Borrowed, SimulatedPlatform>>(capacity, MaxThreads{4}, std::move(inner)));
      queue->helped = helped;
      queue->consumers = subject.claims.single_consumer ? 1 : 2;
      return queue;
    });
  };
  return first_fault(play, count);
}

using SimulatedWaiting = testing::TestWithParam<Subject>;
INSTANTIATE_TEST_SUITE_P(Queues, SimulatedWaiting, testing::ValuesIn(subjects()),
                         testing::PrintToStringParamName());

TEST_P(SimulatedWaiting, LosesNoWakeUp) {
  EXPECT_EQ(deliver_by_waiting<Waiting>(GetParam(), Close::never, 150), "");
}

TEST_P(SimulatedWaiting, ClosingDeliversAllThatWasStoredAndReleasesEveryone) {
  EXPECT_EQ(deliver_by_waiting<Waiting>(GetParam(), Close::at_any_time, 150), "");
}

struct Planted : testing::Test {
#ifdef __SANITIZE_ADDRESS__
  __lsan::ScopedDisabler hung_runs_leak;
#endif
};
using PlantedInTicketChannel = Planted;
using PlantedInHybridQueue = Planted;
using PlantedInSpinQueue = Planted;
using PlantedInWaiting = Planted;

TEST_F(PlantedInTicketChannel, ThePollWithoutItsPlusOneIsCaught) {
  EXPECT_NE(explore(simulated<no_plus_one::TicketChannel>(), {}, seeds), "");
}

TEST_F(PlantedInTicketChannel, BusyIsNeitherFullNorEmpty) {
  EXPECT_THAT(explore(simulated<busy_is_full::TicketChannel>(), {}, seeds), HasSubstr("not linearizable"));
  EXPECT_THAT(explore(simulated<busy_is_empty::TicketChannel>(), {}, seeds), HasSubstr("not linearizable"));
}

TEST_F(PlantedInTicketChannel, TurnsThatDoNotRollOverWithTicketsAreCaught) {
  EXPECT_NE(explore(simulated<turns_outlast_tickets::TicketChannel, Narrowed>(), {}, seeds), "");
}

TEST_F(PlantedInTicketChannel, FaultyClosesAreCaught) {
  EXPECT_THAT((deliver_by_channel<close_wakes_nobody::TicketChannel<Item, SimulatedPlatform>>(
                  Close::at_any_time, close_wakes_nobody::Closing::abandon)),
              HasSubstr("hung"));
  EXPECT_NE((deliver_by_channel<drain_cuts_off::TicketChannel<Item, SimulatedPlatform>>(
                Close::at_any_time, drain_cuts_off::Closing::drain)),
            "");
}

TEST_F(PlantedInHybridQueue, ReusingThePlaceOfASlowPopIsCaught) {
  const Scenario laps{.threads = 2, .operations = 16, .capacity = 1};
  EXPECT_NE(explore(simulated<place_reused_early::HybridQueue>(), laps, seeds), "");
}

TEST_F(PlantedInHybridQueue, AnUnlockThatWakesNobodyHangs) {
  EXPECT_THAT(explore(simulated<unlock_wakes_nobody::HybridQueue>(), {}, seeds), HasSubstr("hung"));
}

TEST_F(PlantedInSpinQueue, AnEndThatIsNotHeldIsCaught) {
  EXPECT_NE(explore(simulated<end_not_held::SpinQueue>(), {}, seeds), "");
}

TEST_F(PlantedInWaiting, ParkingWithoutASecondLookLosesAWakeUp) {
  EXPECT_THAT(deliver_by_waiting<no_second_look::Waiting>(simulated<SpinQueue>(), Close::never),
              HasSubstr("hung"));
}

TEST_F(PlantedInWaiting, ACloseThatOvertakesAPushLosesAnElement) {
  EXPECT_THAT(deliver_by_waiting<close_overtakes_push::Waiting>(simulated<SpinQueue>(), Close::at_any_time),
              HasSubstr("lost an element"));
}

}  // namespace
}  // namespace fairlane::queues::harness
