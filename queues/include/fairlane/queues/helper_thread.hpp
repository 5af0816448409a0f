// The helpers of HelperQueue and SequentialQueue. Such a queue answers only while a helper runs:
//
//   HelperQueue<Job> queue;
//   HelperThread helper(queue);
//   HelperThread backup(queue);  // optional
//
// To choose the thread yourself, say to pin it:
//
//   auto helper = queue.make_helper();
//   helper.run();   // on that thread; returns after stop()
//   helper.stop();  // from any thread, before or during run(), and for good
//
// A helper takes none of the queue's MaxThreads handles, never allocates and runs no code of the element
// type. It must end before its queue.
//
// Backup helpers. A queue takes up to `max_helpers`, which may come and go at any time. None holds a lock or
// a lease: each step of a request is a compare-and-swap that any helper can take and only one can win. So a
// helper may leave, or freeze at any step for any time, and a request is still answered exactly once if one
// helper with that duty keeps running. A frozen helper that wakes up does no harm, and until then keeps
// only a few chunks from being freed. Two things are beyond this: a helper that freezes inside operator
// delete while that holds a lock, and destroying the queue while a helper is still inside run().
//
// No clock is involved. A backup sleeps until a worker has run out of patience, and goes back to sleep when
// it is idle or sees that an earlier helper is at work.
#pragma once

#include <cstddef>
#include <cstdint>
#include <thread>

namespace fairlane::queues {

// The requests that a helper of a HelperQueue answers. try_pop, peek and was_empty all count as pops.
enum class Duty : std::uint8_t { pushes = 1, pops = 2, both = 3 };

// How long a worker waits for its answer, and a helper for a request, before it parks. Each leaves out the
// spins while they do not pay.
struct Patience {
  std::uint32_t spins = 2048;  // loads in a tight loop, which pay while the other side has a core
  std::uint32_t yields = 64;   // and then yields, which pay when it is waiting for this one
};

// One more makes make_helper throw std::length_error.
inline constexpr std::size_t max_helpers = 8;

// Runs one helper on a thread of its own, from construction to destruction.
template <class Q>
class HelperThread {
 public:
  explicit HelperThread(Q& queue) : helper_(queue.make_helper()) {}
  HelperThread(Q& queue, Duty duty) : helper_(queue.make_helper(duty)) {}
  HelperThread(const HelperThread&) = delete;
  HelperThread& operator=(const HelperThread&) = delete;

  ~HelperThread() {
    helper_.stop();
    thread_.join();
  }

 private:
  typename Q::Helper helper_;
  std::thread thread_{[this] { helper_.run(); }};
};

}  // namespace fairlane::queues
