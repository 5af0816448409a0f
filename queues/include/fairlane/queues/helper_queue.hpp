// HelperQueue: many producers, many consumers, unbounded. After the wait-free queue in Verma, "Scalable and
// Performance-Critical Data Structures for Multicores", section 3.1. A worker posts each push, pop or peek in
// a padded slot of its own and waits; a helper goes round the slots and applies them to one list.
// helper_thread.hpp shows how to run helpers and backups. For a helper at each end, give one Duty::pushes and
// another Duty::pops.
//
// handle.peek() returns a copy of the front element. handle.peek(read) returns what `read` makes of it, which
// suits move-only elements; `read` may throw but not use the queue. Both return nothing if it is empty.
//
// Consistency  Linearizable, peek and the answer "empty" included.
// Progress     Blocking. It is "wait-free" only while a helper runs: a request is then answered within one
//              round of the slots. With no helper, every operation sleeps until one starts. A worker that
//              stops holds nobody up, except inside a peek: the pop that gets that element waits for it.
//              Once in a chunk a push calls the allocator, and a pop or a helper frees.
// Memory       512 bytes for each of MaxThreads. Chunks of about 8 KiB (at least two elements), with 20 bytes
//              of links for each element, are allocated on demand and freed as they are emptied. A drained
//              queue keeps one for each handle that pushed, and a few that a helper was looking at.
// Limit        A helper must not stall inside one step while one handle pops or peeks 2^44 times.
// Do not use   without a core to spare for the helper, or for speed on a few cores: each operation is a round
//              trip to another thread. try_push never answers `full`.
//
// It departs from the thesis so that a backup can take over at any step: workers allocate and move the
// elements, and helpers only link them, by compare-and-swap. Both sides park when they run out of patience.
#pragma once

#include <fairlane/queues/detail/helped_queue.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

template <Element T, Platform P = StdPlatform>
class HelperQueue : detail::HelpedQueue<T, P, detail::PushReturns::once_merged> {
  using Base = detail::HelpedQueue<T, P, detail::PushReturns::once_merged>;

 public:
  using value_type = T;
  using Handle = typename Base::Handle;  // try_push, try_pop, peek, was_empty
  using Helper = typename Base::Helper;  // run, stop

  explicit HelperQueue(MaxThreads max_threads = {}, Patience patience = {}) : Base(max_threads, patience) {}

  using Base::attach;
  [[nodiscard]] Helper make_helper(Duty duty = Duty::both) { return Base::make_helper(duty); }
};

}  // namespace fairlane::queues
