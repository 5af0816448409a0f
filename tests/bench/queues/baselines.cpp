// What the papers compare with, beyond the library's own queues. They hold one word, and are not public.
#include <mutex>
#include <vector>

#include "tests/bench/queues/baselines/lcrq.hpp"
#include "tests/bench/queues/baselines/locked.hpp"
#include "tests/bench/queues/baselines/random_dequeue.hpp"
#include "tests/bench/queues/baselines/tsigas_zhang.hpp"
#include "tests/bench/queues/loops.hpp"

namespace fairlane::queues::bench {

std::vector<Contender> baseline_contenders() {
  constexpr Origin baseline = Origin::baseline;
  constexpr Loops mix = Loops::stream_and_mix;
  return {
      contender<LamportRing>(baseline, {.name = "Lamport", .sharing = Sharing::one_producer_one_consumer}),
      contender<LockedRing<std::mutex>, mix>(baseline, {"one lock"}),
      contender<LockedRing<std::mutex, 2>, mix>(baseline, {"two locks"}),
      contender<TwoLockList, Loops::all>(baseline, {"two-lock list"}),
      contender<LockedRing<TestAndSetLock>, mix>(baseline, {"spin lock", "test-and-set"}),
      contender<LockedRing<TestAndTestAndSetLock>, mix>(baseline, {"spin lock", "test first"}),
      contender<LockedRing<TicketLock>, mix>(baseline, {"spin lock", "ticket"}),
      contender<LockedRing<McsLock>, mix>(baseline, {"spin lock", "MCS"}),
      contender<TsigasZhang, mix>(baseline, {"Tsigas-Zhang"}),
      contender<FlatCombining, mix>(baseline, {"flat combining"}),
      contender<Lcrq<>, mix>(baseline, {"LCRQ"}),
      contender<RandomDequeue, mix>(baseline, {"random dequeue", "", Order::relaxed}),
  };
}

}  // namespace fairlane::queues::bench
