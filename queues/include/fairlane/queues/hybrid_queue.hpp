// HybridQueue: many producers, many consumers, fixed capacity. After Pirkelbauer et al., "A Portable
// Lock-free Bounded Queue", section 3.4: pushes take a lock, and a pop only has to move the head.
//
// Consistency  Linearizable, the answers `full` and empty included. The capacity is exact.
// Progress     Pop is lock-free, with one compare-and-swap: neither a stopped push nor a stopped pop holds it
//              up. Push is blocking: it waits for other pushes, never for a pop, and parks if that takes
//              long.
// Memory       All allocated by the constructor: 4 bytes for each unit of capacity rounded up to a power of
//              two, and room for capacity + threads elements with a flag each.
// Limit        Positions roll over. A handle must not stall, or go unused, for 2^63 operations of the others.
// Do not use   where a stalled producer must not hold up other producers (BoundedQueue).
//
// It departs from the paper in two ways.
// - The paper's pop copies the element before it knows that it has won it, so elements must be atomic. Here
//   the ring holds indices of cells, and only the winner touches the cell.
// - Head and tail are sequentially consistent. With relaxed loads the paper saw false `full` and empty
// answers.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <span>
#include <tuple>
#include <utility>
#include <variant>

#include <fairlane/queues/detail/backoff.hpp>
#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counter.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// A push takes effect when it moves the tail, and a pop when it moves the head.
template <Element T, Platform P = StdPlatform>
class HybridQueue {
  template <class U>
  using Atomic = typename P::template Atomic<U>;
  using Position = detail::Counter<P>;

  static constexpr std::size_t most_capacity =
      std::min<std::uint64_t>(std::numeric_limits<Position>::max() / 4, std::uint64_t{1} << 30);

  static constexpr std::uint32_t unlocked = 0;
  static constexpr std::uint32_t locked = 1;
  static constexpr std::uint32_t has_sleepers = 2;

  struct Place {
    Atomic<bool> occupied{false};
    detail::Cell<T> cell;
  };

  using Seats = detail::Seats<std::monostate, P>;

 public:
  using value_type = T;

  class Handle {
   public:
    // `stored` or `full`.
    [[nodiscard]] PushOutcome try_push(T&& value) noexcept {
      return try_push_many({std::addressof(value), 1}) == 1 ? PushOutcome::stored : PushOutcome::full;
    }

    // Takes the lock once. See bulk.hpp.
    [[nodiscard]] std::size_t try_push_many(std::span<T> values) noexcept { return queue_->push(values); }

    [[nodiscard]] std::optional<T> try_pop() noexcept { return queue_->pop(seen_tail_); }

    [[nodiscard]] bool was_empty() noexcept {
      const Position head = queue_->head_.load();
      return head == queue_->tail_.load();
    }

   private:
    friend HybridQueue;
    explicit Handle(HybridQueue& queue)
        : queue_(&queue), seat_(queue.seats_.take()), seen_tail_(queue.tail_.load()) {}

    HybridQueue* queue_;
    typename Seats::Seat seat_;
    Position seen_tail_;  // spares the producers' cache line while elements are known to be there
  };

  explicit HybridQueue(Capacity capacity, MaxThreads max_threads = {})
      : capacity_(detail::checked_limit("Capacity", capacity.elements, most_capacity)),
        seats_(max_threads),
        mask_(std::bit_ceil(capacity_) - 1),
        place_count_(capacity_ + seats_.size()),
        ring_(std::make_unique<Atomic<std::uint32_t>[]>(mask_ + 1)),
        places_(std::make_unique<Place[]>(place_count_)),
        // Starting one lap short of the rollover makes it an everyday path.
        seen_head_(static_cast<Position>(-capacity_)),
        head_(seen_head_),
        tail_(seen_head_) {}

  HybridQueue(const HybridQueue&) = delete;
  HybridQueue& operator=(const HybridQueue&) = delete;

  ~HybridQueue() {
    for (std::size_t i = 0; i < place_count_; ++i) {
      if (places_[i].occupied.load(std::memory_order_relaxed)) places_[i].cell.clear();
    }
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  void lock() noexcept {
    detail::Backoff<P> backoff;
    do {
      std::uint32_t expected = unlocked;
      if (lock_.compare_exchange_strong(expected, locked)) return;
    } while (backoff.spin());
    while (lock_.exchange(has_sleepers) != unlocked) P::park(lock_, has_sleepers);
  }

  void unlock() noexcept {
    if (lock_.exchange(unlocked) == has_sleepers) P::unpark_all(lock_);
  }

  std::size_t room(Position tail) const noexcept {
    return capacity_ - static_cast<Position>(tail - seen_head_);
  }

  // Each other thread is emptying at most one place, so while there is room a place is vacant. Places are
  // vacated in nearly the order they were filled in, so it is nearly always the first one tried.
  std::uint32_t vacant_place() noexcept {
    do {
      if (++last_place_ == place_count_) last_place_ = 0;
    } while (places_[last_place_].occupied.load(std::memory_order_acquire));  // pairs with pop
    return last_place_;
  }

  std::size_t push(std::span<T> values) noexcept {
    lock();
    Position tail = tail_.load(std::memory_order_relaxed);
    if (room(tail) < values.size()) seen_head_ = head_.load();
    const std::size_t count = std::min(room(tail), values.size());
    for (T& value : values.first(count)) {
      const std::uint32_t index = vacant_place();
      places_[index].cell.put(std::move(value));
      places_[index].occupied.store(true, std::memory_order_relaxed);
      ring_[tail++ & mask_].store(index, std::memory_order_relaxed);
    }
    if (count != 0) tail_.store(tail);  // pairs with pop
    unlock();
    return count;
  }

  std::optional<T> pop(Position& seen_tail) noexcept {
    for (detail::Backoff<P> backoff;;) {
      Position head = head_.load();
      if (detail::lead(seen_tail, head) <= 0) {
        seen_tail = tail_.load();
        if (seen_tail == head) return std::nullopt;
      }
      // A push may have overwritten the entry, but only after the head moved on, and then the swap fails.
      const std::uint32_t index = ring_[head & mask_].load(std::memory_order_relaxed);
      if (head_.compare_exchange_strong(head, static_cast<Position>(head + 1))) {
        std::optional<T> value = places_[index].cell.take();
        places_[index].occupied.store(false, std::memory_order_release);  // pairs with vacant_place
        return value;
      }
      std::ignore = backoff.spin();  // lets the winner keep the head's cache line for a while
    }
  }

  const std::size_t capacity_;
  Seats seats_;
  const std::size_t mask_;
  const std::size_t place_count_;
  const std::unique_ptr<Atomic<std::uint32_t>[]> ring_;
  const std::unique_ptr<Place[]> places_;

  alignas(detail::no_false_sharing) Atomic<std::uint32_t> lock_{unlocked};
  std::uint32_t last_place_ = 0;  // under the lock
  Position seen_head_;            // under the lock

  alignas(detail::no_false_sharing) Atomic<Position> head_;
  alignas(detail::no_false_sharing) Atomic<Position> tail_;
};

}  // namespace fairlane::queues
