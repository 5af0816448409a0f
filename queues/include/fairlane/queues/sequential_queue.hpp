// SequentialQueue: many producers, many consumers, unbounded. After the sequentially consistent queue in
// Verma, "Scalable and Performance-Critical Data Structures for Multicores", section 3.2. Each handle pushes
// into a lane of its own without waiting. Pops and peeks are answered by a helper, which merges the lanes
// into one list. helper_thread.hpp shows how to run helpers and backups.
//
// Consistency  Sequentially consistent, with handles as the processes. "Empty" is never stale: every push
//              that happens before the call has then been popped. Not linearizable: elements of different
//              handles may come out in any order, even if one push finished before the other began.
// Fairness     With each answer a helper merges up to a chunk of one more lane, in turn, so none is left out.
// Progress     A push is wait-free and needs no helper, lock, fence or read-modify-write, except that once in
//              a chunk it calls the allocator. The other operations are blocking, and "wait-free" only while
//              a helper runs; with none they sleep until one starts. A worker that stops holds nobody up,
//              except inside a peek: the pop that gets that element waits for it.
// Memory       As HelperQueue's.
// Limit        A helper must not stall inside one step while one handle pops or peeks 2^44 times.
// Do not use   with one consumer, where LaneQueue needs no helper thread and no round trip for each pop; for
//              order across producers; or where nothing else slows the producers down: try_push never answers
//              `full`.
//
// It departs from the thesis as HelperQueue does, and in three more ways.
// - Lanes have no lock. Listing 3.8 reads a lane's tail before it takes the lock, and so loses elements.
// - All of the caller's lane is merged before its pop is answered, and every lane before the answer "empty".
// - Lanes are merged only when someone pops, so that a push never has to wake the helper.
#pragma once

#include <fairlane/queues/detail/helped_queue.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

template <Element T, Platform P = StdPlatform>
class SequentialQueue : detail::HelpedQueue<T, P, detail::PushReturns::at_once> {
  using Base = detail::HelpedQueue<T, P, detail::PushReturns::at_once>;

 public:
  using value_type = T;
  using Handle = typename Base::Handle;  // try_push, try_pop, peek, was_empty
  using Helper = typename Base::Helper;  // run, stop

  explicit SequentialQueue(MaxThreads max_threads = {}, Patience patience = {})
      : Base(max_threads, patience) {}

  using Base::attach;
  [[nodiscard]] Helper make_helper() { return Base::make_helper(Duty::pops); }
};

}  // namespace fairlane::queues
