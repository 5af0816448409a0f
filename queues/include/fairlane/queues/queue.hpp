// The interface that every queue of this library shares.
//
//   auto handle = queue.attach();  // once for each thread
//   if (handle.try_push(std::move(value)) != PushOutcome::stored) { /* value is intact */ }
//   if (auto front = handle.try_pop()) use(*front);
//
// A handle carries what the algorithm keeps for each thread. One thread uses it at a time; it may be moved,
// also to another thread, and a moved-from handle may only be destroyed or assigned to. Destroying it makes
// room for another. Handles must end before their queue, which aborts the program otherwise. A queue destroys
// the elements that are still in it. Operations write to their handle, so keep it in its thread's own memory:
// handles side by side in an array share cache lines.
//
// waiting.hpp gives any queue a push and a pop that sleep, and bulk.hpp moves many elements at once. To sleep
// in an event loop of your own takes one flag, which both sides must change with a read-modify-write.
// A plain load of the flag, even a sequentially consistent one, can overtake the push and lose the wake-up.
//
//   producer:  handle.try_push(...);   if (asleep.exchange(false)) wake();
//   consumer:  asleep.exchange(true);  if (handle.was_empty()) sleep();
#pragma once

#include <concepts>
#include <cstddef>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

namespace fairlane::queues {

// On every outcome but `stored` the caller keeps its value. So it does when try_push throws std::bad_alloc.
enum class PushOutcome {
  stored,
  full,    // a bounded queue held as many elements as its capacity
  busy,    // a blocking algorithm would have had to wait for another thread; says nothing about room
  closed,  // a queue that can be closed takes no more elements
};

// The most elements that a bounded queue holds. Zero is refused with std::invalid_argument.
struct Capacity {
  std::size_t elements;
};

// The most handles that exist at one time. Zero is refused with std::invalid_argument.
struct MaxThreads {
  std::size_t handles = 64;
};

// Thrown by attach(). The queue and its other handles are unaffected.
class TooManyThreads : public std::runtime_error {
 public:
  explicit TooManyThreads(MaxThreads limit)
      : std::runtime_error("too many threads: all " + std::to_string(limit.handles) +
                           " handles of this queue are attached; raise MaxThreads") {}
};

// Moves cannot throw, because an element that other threads already count on could not be put back.
template <class T>
concept Element = std::is_object_v<T> && std::is_nothrow_move_constructible_v<T> &&
    std::is_nothrow_move_assignable_v<T> && std::is_nothrow_destructible_v<T>;

template <class H, class T>
concept HandleOf = std::movable<H> && !std::copy_constructible<H> && requires(H handle, T value) {
  { handle.try_push(std::move(value)) } -> std::same_as<PushOutcome>;
  { handle.try_pop() } -> std::same_as<std::optional<T>>;
  // Whether try_pop would have found nothing. Other threads may outdate the answer at once.
  { handle.was_empty() } -> std::same_as<bool>;
};

template <class Q>
concept Queue = Element<typename Q::value_type> && HandleOf<typename Q::Handle, typename Q::value_type> &&
    requires(Q queue) {
  { queue.attach() } -> std::same_as<typename Q::Handle>;
};

}  // namespace fairlane::queues
