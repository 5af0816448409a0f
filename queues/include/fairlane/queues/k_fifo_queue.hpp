// KFifoQueue: many producers, many consumers, unbounded, out of order. After Kirsch et al., "Scalability
// versus Semantics of Concurrent FIFO Queues": a balancer spreads operations over p partial queues.
//
// Consistency  Linearizable as a k-FIFO queue: a pop overtakes at most k older elements, and at most k
//              younger ones overtake any element. Not even one handle's elements keep their order.
//              - Balancer::perfect: k = p - 1, for any number of threads. Pops that find nothing do not
//                change that. A new p takes effect with the next round (see below), and elements overtake
//                only within their round, so each keeps the k of the p that its round began with.
//              - Balancer::random and d_random: no k holds for certain, and only chance keeps an element from
//                starving. With `random` the deviation grows with the backlog; `d_random` keeps it far lower.
//                After a change of p it can be as large as the backlog, until that has left.
//              - With p = 1 throughout, every balancer gives a linearizable FIFO queue.
//              "Empty" is exact with every balancer: all partial queues were empty at one instant of the
//              call.
// Progress     Lock-free as far as the allocator is, set_partials included. One thread may starve. Finding
//              nothing takes three looks at each partial queue that was ever in use (was_empty: two).
// Memory       As MichaelScottQueue, with 32 bytes plus the element in a node; the partial queues share their
//              hazard pointers. When idle: 512 bytes and a node for each partial queue that was ever in use,
//              8 bytes for each of `max_partials`, and 128 bytes for each thread.
// Limit        Rounds wrap around. A handle must not stall or lie idle for 2^54 of them.
// Do not use   where order matters, or where nothing else slows the producers down: try_push never answers
//              `full`. With few cores there is little contention for it to spread.
//
// It departs from the paper in two ways.
// - The perfect balancer's two counters count rounds, not operations. A round puts one element into each
//   partial queue, and pops finish a round before they begin the next. The paper's tickets give k = t(p - 1)
//   for t threads, and a pop that finds nothing uses one up, which puts pops out of step with pushes.
// - A pop whose partial queue is empty tries the others.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/hazards.hpp>
#include <fairlane/queues/detail/michael_scott_list.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

enum class Balancer {
  perfect,   // every partial queue once in each round
  random,    // any partial queue
  d_random,  // of d random ones, the shortest for a push and the longest for a pop
};

// A number out of range is refused with std::invalid_argument.
struct KFifoOptions {
  Balancer balancer = Balancer::perfect;
  std::size_t partials = 4;       // p at the start: 1 to max_partials
  std::size_t max_partials = 64;  // 1 to 1024
  std::size_t choices = 2;        // d: 1 to 1024
};

template <Element T, Platform P = StdPlatform>
class KFifoQueue {
  template <class U>
  using Atomic = typename P::template Atomic<U>;

  // [number | p - 1]. Pushes close a round only once it is full, and a new p takes effect with a new round.
  // Rounds are compared only for equality, so a partial queue may go unused for any number of them.
  using Round = std::uint64_t;
  static constexpr std::size_t most_partials = 1024;
  // Starting just short of the wrap-around makes it an everyday path.
  static constexpr Round first_round = -Round{2 * most_partials};
  static constexpr Round no_round = first_round - most_partials;

  struct Label {
    std::uint64_t pushes = 0;  // into its partial queue, itself included
    Round round = no_round;    // only the number
  };

  using List = detail::MichaelScottList<T, P, Label>;
  using Node = typename List::Node;

  struct Partial {
    List list;
    // For d_random. A late store may set them back until the next operation, which costs only balance.
    alignas(detail::no_false_sharing) Atomic<std::uint64_t> pushes{0};
    alignas(detail::no_false_sharing) Atomic<std::uint64_t> pops{0};
  };

  // The `done` partial queues from a handle's own one on, out of `width`, have had their turn in `round`.
  struct Cursor {
    Round round = no_round;
    std::uint32_t width = 0;
    std::uint32_t done = 0;

    void enter(Round new_round, std::size_t new_width) noexcept {
      if (round != new_round || width != new_width) *this = {new_round, std::uint32_t(new_width), 0};
    }
  };

  struct Local {
    Cursor push;
    Cursor pop;
    std::uint64_t random = 0;
  };

  using Hazards = detail::Hazards<Node, P, Local>;
  using Guard = typename Hazards::Guard;

 public:
  using value_type = T;

  class Handle {
   public:
    // Always `stored`. Throws std::bad_alloc.
    PushOutcome try_push(T&& value) {
      Node* const node = List::make_node(value);
      in_rounds() ? queue_->push_in_round(guard_, node) : queue_->push_at_random(guard_, node);
      return PushOutcome::stored;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept {
      do {
        auto value = in_rounds() ? queue_->pop_in_round(guard_) : queue_->pop_at_random(guard_);
        if (value) return value;
      } while (!was_empty());
      return std::nullopt;
    }

    [[nodiscard]] bool was_empty() noexcept { return queue_->all_empty(guard_); }

   private:
    friend KFifoQueue;

    explicit Handle(KFifoQueue& queue) : queue_(&queue), guard_(queue.hazards_) {
      guard_->local.random += guard_.seat();
    }

    bool in_rounds() const noexcept { return queue_->balancer_ == Balancer::perfect; }

    KFifoQueue* queue_;
    Guard guard_;
  };

  explicit KFifoQueue(MaxThreads max_threads = {}, KFifoOptions options = {})
      : balancer_(options.balancer),
        choices_(detail::checked_limit("choices", options.choices, most_partials)),
        max_partials_(detail::checked_limit("max_partials", options.max_partials, most_partials)),
        partials_(std::make_unique<Slot[]>(max_partials_)),
        hazards_(max_threads),
        push_round_(first_round + options.partials - 1) {
    set_partials(options.partials);
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

  // Changes p, from any thread and at any time. Pops go on emptying the partial queues that pushes no longer
  // use. Throws std::invalid_argument or std::bad_alloc, and then leaves p as it was.
  void set_partials(std::size_t count) {
    detail::checked_limit("partials", count, max_partials_);
    std::size_t used = used_.load();
    for (std::size_t i = used; i < count; ++i) {
      Partial* absent = nullptr;
      auto* const fresh = new Partial;
      if (!partials_[i].partial.compare_exchange_strong(absent, fresh)) delete fresh;
    }
    while (used < count && !used_.compare_exchange_weak(used, count)) {
    }
    wanted_.store(count);
  }

  // The p that was set last.
  [[nodiscard]] std::size_t partials() const noexcept { return wanted_.load(); }

 private:
  struct Slot {
    ~Slot() { delete partial.load(); }
    Atomic<Partial*> partial{nullptr};
  };

  static Round number(Round round) noexcept { return round & -Round{most_partials}; }

  // Pairs with the swap in set_partials.
  Partial& at(std::size_t index) noexcept {
    return *partials_[index].partial.load(std::memory_order_acquire);
  }

  // Handles begin at different partial queues, so that they meet less often.
  List& list_at(const Guard& guard, const Cursor& cursor, std::uint32_t offset) noexcept {
    return at((static_cast<std::uint32_t>(guard.seat()) + offset) % cursor.width).list;
  }

  void push_in_round(Guard& guard, Node* node) noexcept {
    Cursor& cursor = guard->local.push;
    for (;;) {
      Round round = push_round_.load();
      cursor.enter(number(round), round % most_partials + 1);
      // If the round is still open, `last` is not of a later one. It then stays open until `last` has a
      // successor, so no element is ever linked into a closed round.
      const auto has_room = [&](const Label& last) {
        node->label = {last.pushes + 1, cursor.round};
        return last.round != cursor.round && push_round_.load() == round;
      };
      while (cursor.done < cursor.width) {
        if (list_at(guard, cursor, cursor.done++).push_if(guard, node, has_room)) return;
      }
      push_round_.compare_exchange_strong(round, cursor.round + most_partials + wanted_.load() - 1);
    }
  }

  // Finds nothing only if it has caught up with the round that pushes are filling.
  std::optional<T> pop_in_round(Guard& guard) noexcept {
    Cursor& cursor = guard->local.pop;
    const auto is_due = [&](const Label& front) { return front.round == cursor.round; };
    for (;;) {
      Round round = pop_round_.load();
      // Read first: only in a round that was closed before the look is a partial queue with nothing due done.
      const bool closed = number(push_round_.load()) != round;
      cursor.enter(round, used_.load());
      for (std::uint32_t offset = cursor.done; offset < cursor.width; ++offset) {
        auto value = list_at(guard, cursor, offset).pop_if(guard, is_due);
        if (closed || (value && offset == cursor.done)) ++cursor.done;
        if (value) return value;
      }
      if (!closed) return std::nullopt;
      pop_round_.compare_exchange_strong(round, round + most_partials);
    }
  }

  // SplitMix64, scaled to [0, bound).
  static std::size_t draw(Guard& guard, std::size_t bound) noexcept {
    std::uint64_t bits = guard->local.random += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return ((bits >> 32) * bound) >> 32;
  }

  std::int64_t length(std::size_t index) noexcept {
    const Partial& partial = at(index);
    return static_cast<std::int64_t>(partial.pushes.load(std::memory_order_relaxed) -
                                     partial.pops.load(std::memory_order_relaxed));
  }

  enum class Prefer { shortest, longest };

  std::size_t choose(Guard& guard, std::size_t count, Prefer prefer) noexcept {
    std::size_t best = draw(guard, count);
    for (std::size_t i = 1; balancer_ == Balancer::d_random && i < choices_; ++i) {
      const std::size_t other = draw(guard, count);
      const std::int64_t excess = length(other) - length(best);
      if (prefer == Prefer::shortest ? excess < 0 : excess > 0) best = other;
    }
    return best;
  }

  void push_at_random(Guard& guard, Node* node) noexcept {
    Partial& partial = at(choose(guard, wanted_.load(), Prefer::shortest));
    std::uint64_t pushes = 0;
    partial.list.push_if(guard, node, [&](const Label& last) {
      node->label.pushes = pushes = last.pushes + 1;
      return true;
    });
    if (balancer_ == Balancer::d_random) partial.pushes.store(pushes, std::memory_order_relaxed);
  }

  std::optional<T> pop_from(Guard& guard, Partial& partial) noexcept {
    std::uint64_t pops = 0;
    auto value = partial.list.pop_if(guard, [&](const Label& front) {
      pops = front.pushes;
      return true;
    });
    if (value && balancer_ == Balancer::d_random) partial.pops.store(pops, std::memory_order_relaxed);
    return value;
  }

  std::optional<T> pop_at_random(Guard& guard) noexcept {
    const std::size_t count = wanted_.load();
    const std::size_t used = used_.load();
    // Partial queues that pushes have left get their share outright: by length, their last elements would
    // lose to every other.
    if (const std::size_t index = count < used ? draw(guard, used) : 0; index >= count) {
      if (auto value = pop_from(guard, at(index))) return value;
    }
    std::size_t index = choose(guard, count, Prefer::longest);
    for (std::size_t tried = 0; tried < used; ++tried) {
      if (auto value = pop_from(guard, at(index))) return value;
      if (++index == used) index = 0;
    }
    return std::nullopt;
  }

  // If every partial queue was found empty, how many elements have passed through them all.
  std::optional<std::uint64_t> pushes_if_empty(Guard& guard) noexcept {
    std::uint64_t pushes = 0;
    for (std::size_t i = 0; i < used_.load(); ++i) {
      const auto last = at(i).list.label_if_empty(guard);
      if (!last) return std::nullopt;
      pushes += last->pushes;
    }
    return pushes;
  }

  // One pass is not enough: elements may arrive behind it while others leave ahead of it. If a second finds
  // the same count, all were empty between the two. If not, an element was there during the call.
  bool all_empty(Guard& guard) noexcept {
    const auto pushes = pushes_if_empty(guard);
    return pushes && pushes == pushes_if_empty(guard);
  }

  const Balancer balancer_;
  const std::size_t choices_;
  const std::size_t max_partials_;
  const std::unique_ptr<Slot[]> partials_;
  Atomic<std::size_t> wanted_{0};
  Atomic<std::size_t> used_{0};  // the largest p so far; raised before `wanted_`
  Hazards hazards_;
  alignas(detail::no_false_sharing) Atomic<Round> push_round_;
  alignas(detail::no_false_sharing) Atomic<Round> pop_round_{first_round};  // only the number
};

}  // namespace fairlane::queues
