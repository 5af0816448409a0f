// SpinQueue: many producers, many consumers, fixed capacity. A plain array between two ends, each of which is
// one word that is both a position and a spin lock. Neither side writes to a cache line of the other's, and
// each reads the other's position only when what it last saw there is used up.
//
// Consistency  Linearizable, the answers `full` and empty included. The capacity is exact.
// Progress     Blocking: a thread that stops inside an operation holds up its own side, and the other side
//              once that has caught up. An operation takes one compare-and-swap. Not fair.
// Latency      Traded for throughput when threads meet. One that finds its own end held stands back for about
//              a microsecond, then yields, and at last sleeps 200 microseconds at a time. One that follows
//              closely behind a stream from the other side lets that gain a lead, for up to 5 microseconds.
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
#include <variant>

#include <fairlane/queues/detail/backoff.hpp>
#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counter.hpp>
#include <fairlane/queues/detail/prefetch.hpp>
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

  using Cell = detail::Cell<T>;

  static constexpr std::int64_t prefetch_cells = std::max<std::size_t>(512 / sizeof(T), 1);

  // What a handle last knew of one end: where it was, and how far it may go without a look at the other end.
  struct View {
    std::int64_t cells() const noexcept { return detail::lead(limit, position) >> 1; }

    Position position;
    Position limit;
  };

  // A view, and its cells up to the edge of the array. Loads wait for the swap before them, so the fewer
  // stand between a swap and its cell, the faster.
  struct Cursor {
    View view;
    Cell* next = nullptr;
    Cell* stop = nullptr;
  };

  enum class Side { push, pop };

  using Seats = detail::Seats<std::monostate, P>;

 public:
  using value_type = T;

  class Handle {
   public:
    // `stored` or `full`.
    [[nodiscard]] PushOutcome try_push(T&& value) noexcept {
      return try_push_many({std::addressof(value), 1}) == 1 ? PushOutcome::stored : PushOutcome::full;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept {
      std::optional<T> value;
      move<Side::pop>(head_, 1, [&](Cell& cell, std::size_t) {
        value.emplace(std::move(cell.value));
        cell.clear();
      });
      return value;
    }

    // One compare-and-swap for all the elements. See bulk.hpp.
    [[nodiscard]] std::size_t try_push_many(std::span<T> values) noexcept {
      return move<Side::push>(tail_, values.size(),
                              [&](Cell& cell, std::size_t i) { cell.put(std::move(values[i])); });
    }

    [[nodiscard]] std::size_t try_pop_many(std::span<T> into) noexcept {
      return move<Side::pop>(head_, into.size(), [&](Cell& cell, std::size_t i) { cell.give_back(into[i]); });
    }

    [[nodiscard]] bool was_empty() noexcept {
      detail::Backoff<P> backoff;
      const View view = queue_->survey(Side::pop, head_.view.limit, 1, backoff);
      head_.view.limit = view.limit;
      return view.cells() == 0;
    }

   private:
    friend SpinQueue;
    explicit Handle(SpinQueue& queue) : queue_(&queue), seat_(queue.seats_.take()) {
      const Position head = without_lock(queue.head_.load());
      head_.view = tail_.view = {head, head};
    }

    // Calls `use` on up to `wanted` cells, and moves the end past them. It guesses that the end is where this
    // handle left it: a load would have to wait for the last store, and the swap checks the guess anyway.
    template <Side side, class Use>
    std::size_t move(Cursor& cursor, std::size_t wanted, Use use) noexcept {
      if (wanted == 0) return 0;
      End& end = queue_->end(side);
      Cell* const first = cursor.next;
      const std::ptrdiff_t known = cursor.stop - first;
      const Position position = cursor.view.position;
      if (static_cast<std::size_t>(known) < wanted || !hold(end, position)) [[unlikely]] {
        return move_slowly(side, cursor, wanted, use);
      }
      for (std::size_t i = 0; i < wanted; ++i) use(first[i], i);
      cursor.next = first + wanted;
      cursor.view.position = after(position, wanted);
      release(end, after(position, wanted));
      // The next swap waits for this operation's stores, so they must not miss the cache.
      if (side == Side::push && known > 2 * prefetch_cells)
        detail::prefetch_for_write(first + prefetch_cells);
      return wanted;
    }

    template <class Use>
    std::size_t move_slowly(Side side, Cursor& cursor, std::size_t wanted, Use use) noexcept {
      SpinQueue& queue = *queue_;
      View view = queue.claim(side, cursor.view.limit, wanted);
      const std::size_t count = std::min<std::size_t>(wanted, view.cells());
      for (std::size_t i = 0; i < count; ++i) use(queue.cell(after(view.position, i)), i);
      view.position = after(view.position, count);
      if (count != 0) release(queue.end(side), view.position);

      Cell* const next = &queue.cell(view.position);
      Cell* const edge = queue.cells_.get() + queue.mask_ + 1;
      cursor = {view, next, next + std::min<std::int64_t>(view.cells(), edge - next)};
      return count;
    }

    SpinQueue* queue_;
    typename Seats::Seat seat_;
    Cursor head_;
    Cursor tail_;
  };

  explicit SpinQueue(Capacity capacity, MaxThreads max_threads = {})
      : capacity_(detail::checked_limit("Capacity", capacity.elements, most_capacity)),
        seats_(max_threads),
        mask_(std::bit_ceil(capacity_) - 1),
        cells_(std::make_unique<Cell[]>(mask_ + 1)),
        // Starting one lap short of the rollover makes it an everyday path.
        head_(after(0, -capacity_)),
        tail_(after(0, -capacity_)) {}

  SpinQueue(const SpinQueue&) = delete;
  SpinQueue& operator=(const SpinQueue&) = delete;

  ~SpinQueue() {
    const Position tail = tail_.load(std::memory_order_relaxed);
    for (Position at = head_.load(std::memory_order_relaxed); at != tail; at = after(at, 1)) {
      cell(at).clear();
    }
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  static Position after(Position position, std::size_t count) noexcept {
    return static_cast<Position>(position + count * step);
  }
  static Position without_lock(Position end) noexcept { return static_cast<Position>(end & ~held); }
  End& end(Side side) noexcept { return side == Side::push ? tail_ : head_; }

  Cell& cell(Position position) noexcept { return cells_[(position / step) & mask_]; }

  static void release(End& end, Position position) noexcept {
    end.store(position, std::memory_order_release);  // pairs with hold and survey
  }

  static bool hold(End& end, Position position) noexcept {
    return end.compare_exchange_strong(position, position | held);
  }

  // Holds the end of `side`, unless the view that it returns has no cells.
  [[gnu::noinline]] View claim(Side side, Position limit, std::size_t wanted) noexcept {
    for (detail::Backoff<P> backoff;; backoff.spin_or_nap()) {
      const View view = survey(side, limit, wanted, backoff);
      if (view.cells() == 0 || hold(end(side), view.position)) return view;
      limit = view.limit;
    }
  }

  // What could be claimed. It writes nothing, so threads that poll in vain hold nobody up.
  View survey(Side side, Position limit, std::size_t wanted, detail::Backoff<P>& backoff) noexcept {
    const End& other = side == Side::push ? head_ : tail_;
    const std::size_t slack = side == Side::push ? capacity_ : 0;
    for (bool stood_back = false;;) {
      View view{end(side).load(), limit};
      if ((view.position & held) == 0) {
        if (std::cmp_greater_equal(view.cells(), wanted)) return view;
        const Position seen = other.load();
        view.limit = after(without_lock(seen), slack);
        if ((seen & held) == 0) return view;
        if (!stood_back && follows_closely(view)) {
          detail::pause<P>(std::min<std::size_t>(capacity_ / 16, 256));
          stood_back = true;
          continue;
        }
        if (view.cells() != 0) return view;
      }
      backoff.spin_or_nap();
    }
  }

  // Each look at a busy end takes its cache line away, and stalls its holder for as long as dozens of
  // operations take. So a look should bring many cells. A single one is no sign of a stream.
  bool follows_closely(View view) const noexcept {
    return view.cells() > 1 && std::cmp_less(view.cells(), std::min<std::size_t>(capacity_ / 4, 2048));
  }

  const std::size_t capacity_;
  Seats seats_;
  const std::size_t mask_;
  const std::unique_ptr<Cell[]> cells_;
  alignas(detail::no_false_sharing) End head_;
  alignas(detail::no_false_sharing) End tail_;
};

}  // namespace fairlane::queues
