// SpinQueue: many producers, many consumers, fixed capacity. A plain array between two ends, each of which is
// one word that is both a position and a spin lock. Neither side writes to a cache line of the other's, and
// each reads the other's position only when what it last saw there is used up.
//
// Consistency  Linearizable, the answers `full` and empty included. The capacity is exact.
// Progress     Blocking: a thread that stops inside an operation holds up its own side, and the other side
//              once that has caught up. An operation takes one compare-and-swap. A thread that meets another
//              stands back for about a microsecond, which trades its latency for the throughput of both; if
//              that is not enough it yields, and then sleeps 200 microseconds at a time. Not fair.
// Memory       All allocated by the constructor: an element for each unit of capacity rounded up to a power
//              of two, and nothing beside it.
// Do not use   where a stalled thread must not hold up others (BoundedQueue), where threads must be served in
//              turn (TicketChannel), or for elements that are slow to move: one side moves one at a time.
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
#include <utility>

#include <fairlane/queues/detail/backoff.hpp>
#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counter.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// An end is given up with a plain release store, which others may see only after the operation has returned.
// So `full` and empty are never concluded from an end that is held: taking it is seq_cst, and is seen.
template <Element T, Platform P = StdPlatform>
class SpinQueue {
  // Positions are even, and the low bit of an end says that it is held.
  using Position = detail::Counter<P>;
  static constexpr Position step = 2;
  static constexpr Position held = 1;

  static constexpr std::size_t most_capacity =
      std::min<std::uint64_t>(std::numeric_limits<Position>::max() / 4, std::uint64_t{1} << 30);

  using End = typename P::template Atomic<Position>;

  // The right to use `count` cells from `position` on, and to move the end past them. None if `count` is 0.
  struct Claim {
    Position position;
    std::size_t count;
  };

  struct NoState {};
  using Seats = detail::Seats<NoState, P>;

 public:
  using value_type = T;

  class Handle {
   public:
    // `stored` or `full`.
    [[nodiscard]] PushOutcome try_push(T&& value) noexcept {
      return try_push_many({std::addressof(value), 1}) == 1 ? PushOutcome::stored : PushOutcome::full;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept {
      SpinQueue& queue = *queue_;
      const auto [position, count] = claim(queue.head_, queue.tail_, 0, pop_limit_, 1);
      if (count == 0) return std::nullopt;
      std::optional<T> value = queue.cell(position).take();
      release(queue.head_, after(position, 1));
      return value;
    }

    // One compare-and-swap for all the elements. See bulk.hpp.
    [[nodiscard]] std::size_t try_push_many(std::span<T> values) noexcept {
      SpinQueue& queue = *queue_;
      const auto [position, count] =
          claim(queue.tail_, queue.head_, queue.capacity_, push_limit_, values.size());
      if (count == 0) return 0;
      for (std::size_t i = 0; i < count; ++i) queue.cell(after(position, i)).put(std::move(values[i]));
      release(queue.tail_, after(position, count));
      return count;
    }

    [[nodiscard]] std::size_t try_pop_many(std::span<T> into) noexcept {
      SpinQueue& queue = *queue_;
      const auto [position, count] = claim(queue.head_, queue.tail_, 0, pop_limit_, into.size());
      if (count == 0) return 0;
      for (std::size_t i = 0; i < count; ++i) queue.cell(after(position, i)).give_back(into[i]);
      release(queue.head_, after(position, count));
      return count;
    }

    [[nodiscard]] bool was_empty() noexcept {
      detail::Backoff<P> backoff;
      return survey(queue_->head_, queue_->tail_, 0, pop_limit_, 1, backoff).count == 0;
    }

   private:
    friend SpinQueue;
    explicit Handle(SpinQueue& queue)
        : queue_(&queue),
          seat_(queue.seats_.take()),
          pop_limit_(without_lock(queue.head_.load())),
          push_limit_(pop_limit_) {}

    SpinQueue* queue_;
    typename Seats::Seat seat_;
    // How far each end may go without another look at the other.
    Position pop_limit_;
    Position push_limit_;
  };

  explicit SpinQueue(Capacity capacity, MaxThreads max_threads = {})
      : capacity_(detail::checked_limit("Capacity", capacity.elements, most_capacity)),
        seats_(max_threads),
        mask_(std::bit_ceil(capacity_) - 1),
        cells_(std::make_unique<detail::Cell<T>[]>(mask_ + 1)),
        // Starting one lap short of the rollover makes it an everyday path.
        head_(after(0, -capacity_)),
        tail_(after(0, -capacity_)) {}

  SpinQueue(const SpinQueue&) = delete;
  SpinQueue& operator=(const SpinQueue&) = delete;

  ~SpinQueue() {
    const Position tail = tail_.load(std::memory_order_relaxed);
    for (Position at = head_.load(std::memory_order_relaxed); at != tail; at = after(at, 1)) cell(at).clear();
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  static Position after(Position position, std::size_t count) noexcept {
    return static_cast<Position>(position + count * step);
  }
  static Position without_lock(Position end) noexcept { return static_cast<Position>(end & ~held); }
  static std::int64_t cells_between(Position from, Position to) noexcept {
    return detail::lead(to, from) >> 1;
  }
  detail::Cell<T>& cell(Position position) noexcept { return cells_[(position / step) & mask_]; }

  static bool hold(End& end, Position position) noexcept {
    return end.compare_exchange_strong(position, position | held);
  }

  static void release(End& end, Position position) noexcept {
    end.store(position, std::memory_order_release);  // pairs with hold and survey
  }

  // Holds `own` for up to `wanted` cells. It may be `slack` cells ahead of `other`.
  static Claim claim(End& own, const End& other, std::size_t slack, Position& limit,
                     std::size_t wanted) noexcept {
    if (wanted == 0) return {};
    const Position position = own.load(std::memory_order_relaxed);
    const bool known =
        (position & held) == 0 && std::cmp_greater_equal(cells_between(position, limit), wanted);
    if (known && hold(own, position)) [[likely]] {
      return {position, wanted};
    }
    return claim_slowly(own, other, slack, limit, wanted);
  }

  [[gnu::noinline]] static Claim claim_slowly(End& own, const End& other, std::size_t slack, Position& limit,
                                              std::size_t wanted) noexcept {
    for (detail::Backoff<P> backoff;; backoff.spin_or_nap()) {
      const Claim found = survey(own, other, slack, limit, wanted, backoff);
      if (found.count == 0 || hold(own, found.position)) return found;
    }
  }

  // What could be claimed. It writes nothing, so threads that poll in vain hold nobody up.
  static Claim survey(const End& own, const End& other, std::size_t slack, Position& limit,
                      std::size_t wanted, detail::Backoff<P>& backoff) noexcept {
    for (;; backoff.spin_or_nap()) {
      const Position position = own.load();
      if ((position & held) != 0) continue;
      if (std::cmp_greater_equal(cells_between(position, limit), wanted)) return {position, wanted};
      const Position seen = other.load();
      limit = after(without_lock(seen), slack);
      const auto count = static_cast<std::size_t>(cells_between(position, limit));
      if (count != 0 || (seen & held) == 0) return {position, std::min(count, wanted)};
    }
  }

  const std::size_t capacity_;
  Seats seats_;
  const std::size_t mask_;
  const std::unique_ptr<detail::Cell<T>[]> cells_;
  alignas(detail::no_false_sharing) End head_;
  alignas(detail::no_false_sharing) End tail_;
};

}  // namespace fairlane::queues
