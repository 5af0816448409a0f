// Verma's queues under the deterministic scheduler: helpers and workers that stop, and the thesis's traps.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <deque>
#include <mutex>
#include <numeric>

#include <fairlane/queues/helper_queue.hpp>
#include <fairlane/queues/sequential_queue.hpp>

#include "tests/queues/harness/explore.hpp"
#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {
namespace {

using testing::HasSubstr;

constexpr Scenario brief{.threads = 2, .operations = 5};

Subject named(const std::string& name) {
  for (const Subject& one : helper_subjects()) {
    if (one.name == name) return one;
  }
  throw std::invalid_argument("no subject is named " + name);
}

TEST(BackupHelper, TakesOverWhereverAHelperFreezes) {
  for (const char* name :
       {"HelperQueueWithBackup", "HelperQueueWithBackupForEachEnd", "SequentialQueueWithBackup"}) {
    for (const std::size_t helper : {0, 1}) {
      EXPECT_EQ(explore_helper_freezes(named(name), brief, helper, 8), "");
    }
  }
}

// The frozen helper may have linked a run, which is then popped, without having told its lane.
TEST(BackupHelper, FindsWhatWasPushedBehindAHalfFinishedMerge) {
  for (std::uint64_t seed = 0; seed < 10; ++seed) {
    for (std::uint64_t step = 0;; ++step) {
      SequentialQueue<int, SimulatedPlatform> queue(MaxThreads{2}, Patience{2, 2});
      auto first = queue.make_helper();
      auto backup = queue.make_helper();
      std::vector<int> popped;
      const auto work = [&] {
        auto producer = queue.attach();
        auto consumer = queue.attach();
        for (const int value : {1, 2, 3}) {
          producer.try_push(int{value});
          popped.push_back(consumer.try_pop().value_or(0));
        }
        first.stop();
        backup.stop();
      };
      const Ending ending = simulate({.seed = seed, .freeze = Freeze{1, step}, .helpers = 2},
                                     {work, [&] { first.run(); }, [&] { backup.run(); }});
      ASSERT_FALSE(ending.hung || ending.blocked);
      ASSERT_EQ(popped, (std::vector{1, 2, 3})) << "seed " << seed << ", step " << step;
      if (!ending.froze) break;
    }
  }
}

TEST(BackupHelper, WithoutOneAFrozenHelperStopsTheWorkers) {
  for (const char* name : {"HelperQueue", "HelperQueueWithAHelperAtEachEnd", "SequentialQueue"}) {
    EXPECT_THAT(explore_helper_freezes(named(name), brief, 0, 4), HasSubstr("is not lock-free"));
  }
}

// Helpers leave one after the other, at times that the seed decides, until one is left.
template <class Q>
void expect_relay(std::uint64_t seed) {
  std::vector<int> sent(8);
  std::iota(sent.begin(), sent.end(), 0);
  std::vector<int> received;
  Q queue(MaxThreads{2}, Patience{2, 2});
  std::array helpers{queue.make_helper(), queue.make_helper(), queue.make_helper()};
  const auto produce = [&] {
    auto handle = queue.attach();
    for (const int value : sent) {
      handle.try_push(int{value});
      if (value == static_cast<int>(seed % 8)) helpers[0].stop();
    }
  };
  const auto consume = [&] {
    auto handle = queue.attach();
    while (received.size() < sent.size()) {
      if (const auto value = handle.try_pop()) received.push_back(*value);
      if (received.size() == 1 + seed / 8 % 8) helpers[1].stop();
    }
    EXPECT_TRUE(handle.was_empty());
    helpers[2].stop();
  };
  std::vector<std::function<void()>> threads{produce, consume};
  for (auto& helper : helpers) threads.emplace_back([&helper] { helper.run(); });
  ASSERT_FALSE(simulate({.seed = seed}, threads).hung) << "seed " << seed;
  ASSERT_EQ(received, sent) << "seed " << seed;
}

TEST(BackupHelper, TakesOverFromOneThatLeaves) {
  for (std::uint64_t seed = 0; seed < 300; ++seed) {
    expect_relay<HelperQueue<int, SimulatedPlatform>>(seed);
    expect_relay<SequentialQueue<int, SimulatedPlatform>>(seed);
  }
}

TEST(HelpedWorkers, OneThatFreezesHoldsUpOthersOnlyInsideAPeek) {
  for (const char* name : {"HelperQueue", "SequentialQueue"}) {
    Subject workers = named(name);
    EXPECT_THAT(explore_freezes(workers, {}, 200), HasSubstr("is not lock-free"));
    workers.peeks = false;
    EXPECT_EQ(explore_freezes(workers, {.operations = 4}, 8), "");
  }
}

TEST(SequentialQueue, IsNotLinearizable) {
  Subject lanes = named("SequentialQueue");
  lanes.claims.consistency = Consistency::linearizable;
  EXPECT_THAT(explore(lanes, {}, 500), HasSubstr("is not linearizable"));
}

enum class Bug { none, tail_read_before_lock, own_lane_not_merged };

// The thesis's section 3.2, locks and all. Whoever pops does the helper's work, one at a time.
template <Bug bug>
class Thesis final : public AnyQueue {
  struct Lock {
    void lock() {
      while (held.exchange(true)) yield_step();
    }
    void unlock() { held.store(false); }
    SimulatedPlatform::Atomic<bool> held{false};
  };

  struct Node {
    int value = 0;
    Node* next = nullptr;
  };

  struct List {
    Node sentinel;
    SimulatedPlatform::Atomic<Node*> tail{&sentinel};
    Lock lock;
  };

  class Handle final : public AnyHandle {
   public:
    explicit Handle(Thesis& queue) : queue_(queue), lane_(queue.lanes_.emplace_back()) {}

    PushOutcome try_push(int value) override {
      const std::lock_guard frozen(lane_.lock);
      Node* node = &queue_.nodes_.emplace_back(Node{value});
      lane_.tail.exchange(node)->next = node;
      return PushOutcome::stored;
    }

    std::optional<int> try_pop() override {
      const std::lock_guard helping(queue_.helper_);
      if (!queue_.find_front(lane_)) return std::nullopt;
      queue_.head_ = queue_.head_->next;
      return queue_.head_->value;
    }

    bool was_empty() override {
      const std::lock_guard helping(queue_.helper_);
      return !queue_.find_front(lane_);
    }

    void take_over(AnyHandle&) override { FAIL() << "a simulation assigns no handles"; }

   private:
    Thesis& queue_;
    List& lane_;
  };

 public:
  std::unique_ptr<AnyHandle> attach() override { return std::make_unique<Handle>(*this); }

  static Subject subject() {
    const auto make = [](Capacity, MaxThreads) -> std::unique_ptr<AnyQueue> {
      return std::make_unique<Thesis>();
    };
    return {"Thesis", {.consistency = Consistency::sequential}, false, nullptr, make};
  }

 private:
  bool find_front(List& own) {
    if (bug != Bug::own_lane_not_merged) merge(own);
    for (std::size_t tried = 0; tried < lanes_.size() && head_ == tail_; ++tried) merge(lanes_[tried]);
    return head_ != tail_;
  }

  // Listing 3.8.
  void merge(List& lane) {
    Node* last = lane.tail.load();
    if (last == &lane.sentinel) return;
    const std::lock_guard frozen(lane.lock);
    if (bug != Bug::tail_read_before_lock) last = lane.tail.load();
    tail_->next = lane.sentinel.next;
    tail_ = last;
    lane.tail.store(&lane.sentinel);
  }

  std::deque<Node> nodes_{Node{}};
  std::deque<List> lanes_;
  Node* head_ = &nodes_.front();
  Node* tail_ = head_;
  Lock helper_;
};

TEST(PlantedBugs, TheThesisMendedIsSequentiallyConsistent) {
  EXPECT_EQ(explore(Thesis<Bug::none>::subject(), {}, 1500), "");
}

TEST(PlantedBugs, TheThesisMergeLosesElements) {
  EXPECT_THAT(explore(Thesis<Bug::tail_read_before_lock>::subject(), {}, 1500),
              testing::AnyOf(HasSubstr("is not sequentially consistent"), HasSubstr("stale empty")));
}

TEST(PlantedBugs, AnsweringBeforeTheCallersLaneIsMergedIsNotSequentiallyConsistent) {
  EXPECT_THAT(explore(Thesis<Bug::own_lane_not_merged>::subject(), {}, 1500),
              HasSubstr("is not sequentially consistent"));
}

}  // namespace
}  // namespace fairlane::queues::harness
