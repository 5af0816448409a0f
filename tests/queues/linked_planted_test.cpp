// Bugs planted in the linked queues, the array queue and the k-FIFO queue, which the simulation must catch.
// Each specialises one part of the real code for a platform that only this file uses.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <fairlane/queues/k_fifo_queue.hpp>
#include <fairlane/queues/michael_scott_queue.hpp>
#include <fairlane/queues/valois_array_queue.hpp>
#include <fairlane/queues/valois_queue.hpp>

#include "tests/queues/harness/explore.hpp"
#include "tests/queues/node_heap.hpp"
#include "tests/queues/subjects.hpp"

namespace fairlane::queues {
namespace {

using harness::Ledger;
using harness::node_heap::Quarantine;

// Large enough that every pop sweeps.
struct alignas(harness::node_alignment) Item : harness::Tracked<2048> {
  using Tracked::Tracked;
};

// Reports reads of freed nodes, and counts the swaps that take a word past its largest value.
struct Watched : harness::SimulatedPlatform {
  static inline long wrap_arounds = 0;

  template <class T>
  struct Atomic : SimulatedPlatform::Atomic<T> {
    using Base = SimulatedPlatform::Atomic<T>;
    using Base::Base;

    T load(std::memory_order = {}) const {
      const T value = Base::load();
      if (Quarantine::was_freed(this)) Ledger::count_misuse();
      return value;
    }

    bool compare_exchange_strong(T& expected, T desired) {
      if (!Base::compare_exchange_strong(expected, desired)) return false;
      if constexpr (std::is_same_v<T, std::uint64_t>) wrap_arounds += expected >> 63 > desired >> 63;
      return true;
    }
  };
};

enum class Bug {
  none,
  hazard_not_checked_again,
  claim_in_a_second_step,
  empty_after_one_partial_queue,
  empty_after_one_pass,
  no_versions,
};

// Each specialisation below is sound unless its bug is the planted one, which makes it its own control.
Bug planted = Bug::none;

using MichaelScott = MichaelScottQueue<Item, Watched>;
using MichaelScottNode = detail::MichaelScottList<Item, Watched>::Node;
using KFifo = KFifoQueue<Item, Watched>;
using Valois = ValoisQueue<Item, Watched>;
using ValoisArray = ValoisArrayQueue<Item, Watched>;

}  // namespace

template <>
MichaelScottNode* detail::HazardPointer<MichaelScottNode, Watched>::protect(const Link& link) noexcept {
  for (;;) {
    MichaelScottNode* const node = link.load();
    node_.store(node);
    if (planted == Bug::hazard_not_checked_again || link.load() == node) return node;
  }
}

template <>
bool detail::ReferenceCount<Watched>::drop() noexcept {
  if (word_.fetch_sub(reference) >= 2 * reference) return false;
  if (planted == Bug::claim_in_a_second_step) return (word_.fetch_or(claimed) & claimed) == 0;
  std::size_t unused = 0;  // a second step that looks at the count again is sound
  return word_.compare_exchange_strong(unused, claimed);
}

template <>
bool KFifo::all_empty(Guard& guard) noexcept {
  if (planted == Bug::empty_after_one_partial_queue) return at(0).list.label_if_empty(guard).has_value();
  const auto pushes = pushes_if_empty(guard);
  return pushes && (planted == Bug::empty_after_one_pass || pushes == pushes_if_empty(guard));
}

template <>
ValoisArray::Word ValoisArray::next_version(Word word) const noexcept {
  return version(word) + (planted == Bug::no_versions ? 0 : version_unit_);
}

namespace harness {
namespace {

using testing::HasSubstr;

// A broken queue may loop for ever, so it is drained and destroyed inside a simulation, whose steps run out.
template <class Q>
class Contained final : public AnyQueue {
 public:
  explicit Contained(Capacity capacity, MaxThreads max_threads)
      : queue_(Erased<Q>::make(capacity, max_threads)) {}

  ~Contained() override {
    AnyQueue* const queue = queue_.release();
    if (simulate({}, {[queue] { delete queue; }}).hung) Ledger::count_misuse();
  }

  std::unique_ptr<AnyHandle> attach() override { return queue_->attach(); }
  std::vector<std::function<void()>> helpers() override {
    return {[] {}};
  }

 private:
  std::unique_ptr<AnyQueue> queue_;
};

template <class Q>
std::string explore_with(Bug bug, const Scenario& scenario, std::uint64_t seeds, Deviation k = 0) {
  const auto make = [](Capacity capacity, MaxThreads max_threads) -> std::unique_ptr<AnyQueue> {
    Quarantine::empty();
    return std::make_unique<Contained<Q>>(capacity, max_threads);
  };
  planted = bug;
  const Quarantine quarantine;
  return explore({"Planted", {.k = k}, is_bounded<Q>, nullptr, make}, scenario, seeds);
}

// A search ends at the first fault, long before this.
constexpr std::uint64_t until_found = 200'000;
constexpr std::uint64_t control = 300;

TEST(PlantedInLinkedQueues, AHazardPointerThatIsNotCheckedAgainLeadsToAFreedNode) {
  EXPECT_EQ(explore_with<MichaelScott>(Bug::none, {}, control), "");
  EXPECT_THAT(explore_with<MichaelScott>(Bug::hazard_not_checked_again, {}, until_found),
              HasSubstr("mishandled"));
}

TEST(PlantedInLinkedQueues, ReferenceCountsAsFirstPublishedFreeANodeInUse) {
  const Scenario scenario{.operations = 8, .alternating = true};
  EXPECT_EQ(explore_with<Valois>(Bug::none, scenario, control), "");
  EXPECT_NE(explore_with<Valois>(Bug::claim_in_a_second_step, scenario, until_found), "");
}

TEST(PlantedInLinkedQueues, EmptyNeedsTwoPassesOverAllPartialQueues) {
  const Scenario scenario{.alternating = true};
  EXPECT_EQ(explore_with<KFifo>(Bug::none, scenario, control, 3), "");
  for (const Bug bug : {Bug::empty_after_one_partial_queue, Bug::empty_after_one_pass}) {
    EXPECT_THAT(explore_with<KFifo>(bug, scenario, until_found, any_order),
                HasSubstr("is not a k-FIFO queue"));
  }
}

TEST(PlantedInLinkedQueues, TheDoubleSwapNeedsItsVersions) {
  EXPECT_NE(explore_with<ValoisArray>(Bug::no_versions, {}, until_found), "");
}

TEST(Rollover, RoundsAndVersionsWrapAroundInMostRuns) {
  const Scenario scenario{.threads = 2, .operations = 12, .alternating = true};
  Watched::wrap_arounds = 0;
  EXPECT_EQ(explore_with<KFifo>(Bug::none, scenario, control, 3), "");
  EXPECT_GE(std::exchange(Watched::wrap_arounds, 0), control);
  EXPECT_EQ(explore_with<ValoisArray>(Bug::none, scenario, control), "");
  EXPECT_GE(Watched::wrap_arounds, control);
}

Subject named(const std::string& name) {
  for (const Subject& subject : linked_subjects()) {
    if (subject.name == name) return subject;
  }
  throw std::invalid_argument("no subject is named " + name);
}

TEST(OverstatedClaims, TheThirdTailPolicyIsNotLockFree) {
  EXPECT_THAT(explore_freezes(named("ValoisQueueLinkerOnly"), {}, 100), HasSubstr("is not lock-free"));
}

TEST(OverstatedClaims, NoSmallerKHolds) {
  for (const char* name : {"KFifoQueueOfTwo", "KFifoQueueResized", "KFifoQueueAtRandom"}) {
    Subject subject = named(name);
    subject.claims.k = std::min<Deviation>(subject.claims.k - 1, 2);
    EXPECT_THAT(explore(subject, {}, until_found), HasSubstr(" is not ")) << name;
  }
}

// The smallest k that explains popping 0, 1, 2 and so on in this order.
Deviation deviation_of(const std::vector<int>& pops) {
  Process process;
  for (int i = 0; i < std::ssize(pops); ++i) process.push_back({Answer::pushed, i});
  for (const int value : pops) process.push_back({Answer::popped, value});
  Deviation k = 0;
  while (k < pops.size() && !is_consistent({{process}}, Consistency::linearizable, k)) ++k;
  return k;
}

TEST(KFifoChecker, BoundsBothOvertakingAndBeingOvertaken) {
  EXPECT_EQ(deviation_of({0, 1, 2, 3}), 0U);
  EXPECT_EQ(deviation_of({1, 0, 3, 2}), 1U);
  EXPECT_EQ(deviation_of({2, 0, 1, 3}), 2U);
  EXPECT_EQ(deviation_of({3, 2, 1, 0}), 3U);
  EXPECT_EQ(deviation_of({1, 2, 3, 0}), 3U);  // each pop overtakes only one, but 0 starves
}

TEST(KFifoChecker, NoKExcusesAFalseEmptyOrAnElementMadeUp) {
  using enum Answer;
  const Process push{{pushed, 1, 1, 2}};
  for (const Deviation k : {Deviation{3}, any_order}) {
    const auto allows = [&](const Process& then) {
      return is_consistent({{push, then}}, Consistency::linearizable, k);
    };
    EXPECT_TRUE(allows({{popped, 1, 3, 4}, {empty, 0, 5, 6}}));
    EXPECT_FALSE(allows({{empty, 0, 3, 4}}));
    EXPECT_FALSE(allows({{popped, 2, 3, 4}}));
    EXPECT_FALSE(allows({{popped, 1, 3, 4}, {popped, 1, 5, 6}}));
  }
}

}  // namespace
}  // namespace harness
}  // namespace fairlane::queues
