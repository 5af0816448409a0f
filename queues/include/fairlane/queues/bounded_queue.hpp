// BoundedQueue: many producers, many consumers, fixed capacity. After Pirkelbauer et al., "A Portable
// Lock-free Bounded Queue": unique empty values, a pop descriptor for each thread, and delayed helping.
//
// Consistency  Linearizable, the answers `full` and empty included. The capacity is exact.
// Progress     Lock-free: a thread that stops anywhere, even while it moves an element, holds nobody up. One
//              thread may starve. Needs only a 64-bit compare-and-swap: two for a push, four for a pop.
// Memory       All allocated by the constructor: 8 bytes for each unit of capacity, 128 for each thread,
//              and room for capacity + threads elements.
// Limit        Positions wrap around. A thread must not stall inside one operation while the ring is
//              traversed 2^61 / (2 * (capacity + threads)) times.
// Do not use   where one consumer and each producer's order are enough: LaneQueue is far cheaper.
//
// It departs from the paper in two ways.
// - `full` and empty are read off the ring. The paper reads them off head and tail, which lag behind it, so
//   that one thread can be told "full" and then "empty" with nothing popped in between.
// - The ring holds indices of cells. Every entry and every thread owns one cell, and an operation swaps the
//   thread's for the entry's, so that elements of any type need no allocator.
#pragma once

#include <atomic>
#include <bit>
#include <cstddef>
#include <memory>
#include <optional>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counter.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// Positions are filled in order and claimed in order. A push takes effect when it replaces the empty value of
// its position, and a pop when it covers its position's element with a descriptor. Every position before
// `tail_` is filled and every one before `head_` is claimed; an entry is emptied only once head has passed
// it. The reasoning needs one order of all operations on the ring and the counters, hence the default
// seq_cst.
template <Element T, Platform P = StdPlatform>
class BoundedQueue {
  // Entries and positions share one layout, [lap | index | 2 bits of tag], and so wrap around together.
  using Word = detail::Counter<P>;
  using AtomicWord = typename P::template Atomic<Word>;

  static constexpr Word tag_mask = 3;
  static constexpr int tag_bits = 2;
  static constexpr Word element_tag = 0;     // no lap; the index is the element's cell
  static constexpr Word empty_tag = 1;       // the lap that may fill the entry; the index is a vacant cell
  static constexpr Word descriptor_tag = 2;  // the lap that the pop aims at; the index is the popper's seat

  // A verdict is the pop's position with one of these tags. No seat installs a descriptor for the same
  // position twice, so a late helper cannot decide a later pop.
  static constexpr Word valid_tag = 0;
  static constexpr Word stale_tag = 1;
  static constexpr Word undecided_tag = 2;

  // The owner's release stores pair with the acquire loads in complete(): a helper that reads the fields of a
  // later operation also finds the entry gone.
  struct alignas(detail::no_false_sharing) Descriptor {
    AtomicWord verdict{0};
    AtomicWord covered{0};  // the entry that the descriptor replaced
    AtomicWord spare{0};    // the index bits of this seat's vacant cell
  };

  using Descriptors = detail::Seats<Descriptor, P>;

 public:
  using value_type = T;

  class Handle {
   public:
    // `stored` or `full`.
    [[nodiscard]] PushOutcome try_push(T&& value) noexcept { return queue_->push(*descriptor_, value); }
    [[nodiscard]] std::optional<T> try_pop() noexcept { return queue_->pop(*descriptor_); }

    [[nodiscard]] bool was_empty() noexcept {
      Word position = queue_->head_.load();
      return !queue_->find_element(position);
    }

   private:
    friend BoundedQueue;
    explicit Handle(BoundedQueue& queue) : queue_(&queue), descriptor_(queue.descriptors_.take()) {}

    BoundedQueue* queue_;
    typename Descriptors::Seat descriptor_;
  };

  explicit BoundedQueue(Capacity capacity, MaxThreads max_threads = {})
      : capacity_(detail::checked_limit("Capacity", capacity.elements, std::size_t{1} << 30)),
        descriptors_(max_threads),
        lap_(std::bit_ceil(index_bits(capacity_ + descriptors_.size()))),
        ring_(std::make_unique<AtomicWord[]>(capacity_)),
        cells_(std::make_unique<detail::Cell<T>[]>(capacity_ + descriptors_.size())),
        // Starting one lap short of the wrap-around makes it an everyday path.
        head_(-lap_),
        tail_(-lap_) {
    for (std::size_t i = 0; i < capacity_; ++i) {
      ring_[i].store(-lap_ | index_bits(i) | empty_tag, std::memory_order_relaxed);
    }
    for (std::size_t i = 0; i < descriptors_.size(); ++i) {
      descriptors_[i].spare.store(index_bits(capacity_ + i), std::memory_order_relaxed);
    }
  }

  BoundedQueue(const BoundedQueue&) = delete;
  BoundedQueue& operator=(const BoundedQueue&) = delete;

  ~BoundedQueue() {
    for (std::size_t i = 0; i < capacity_; ++i) {
      const Word entry = ring_[i].load(std::memory_order_relaxed);
      if (tag(entry) == element_tag) cells_[index(entry)].clear();
    }
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  static Word tag(Word word) noexcept { return word & tag_mask; }
  static Word index_bits(std::size_t i) noexcept { return static_cast<Word>(i) << tag_bits; }
  static bool before(Word a, Word b) noexcept { return detail::lead(a, b) < 0; }
  static Word later(Word a, Word b) noexcept { return before(a, b) ? b : a; }
  std::size_t index(Word word) const noexcept { return (word & (lap_ - 1)) >> tag_bits; }
  Word lap(Word word) const noexcept { return word & -lap_; }

  Word next(Word position) const noexcept {
    return index(position) + 1 == capacity_ ? lap(position) + lap_ : position + index_bits(1);
  }

  static void advance(AtomicWord& counter, Word position) noexcept {
    Word current = counter.load();
    while (before(current, position) && !counter.compare_exchange_weak(current, position)) {
    }
  }

  PushOutcome push(Descriptor& own, T& value) noexcept {
    const Word spare = own.spare.load(std::memory_order_relaxed);
    auto& cell = cells_[index(spare)];
    cell.put(std::move(value));

    Word position = tail_.load();
    Word limit = position;  // positions before this one are known to be less than a lap ahead of head
    for (;;) {
      AtomicWord& slot = ring_[index(position)];
      Word entry = slot.load();
      if (tag(entry) == empty_tag && lap(entry) == lap(position)) {
        if (!slot.compare_exchange_strong(entry, spare | element_tag)) continue;
        own.spare.store(index_bits(index(entry)), std::memory_order_release);
        advance(tail_, next(position));
        return PushOutcome::stored;
      }
      if (tag(entry) == element_tag && !before(position, limit)) {
        // An element does not tell its lap. If head has still not passed the previous lap's position, it was
        // that one, unclaimed. Otherwise look again: what is there now cannot be that one.
        limit = head_.load() + lap_;
        if (before(position, limit)) continue;
        cell.give_back(value);
        return PushOutcome::full;
      }
      if (tag(entry) == descriptor_tag && before(lap(entry), lap(position))) {
        complete(entry, index(position));
      } else {
        position = later(next(position), tail_.load());
      }
    }
  }

  // Moves `position` past claimed positions and returns the element entry there, which belongs to a later lap
  // if this thread is late. Returns nothing if the first unclaimed position was unfilled.
  std::optional<Word> find_element(Word& position) noexcept {
    for (;;) {
      const Word entry = ring_[index(position)].load();
      if (tag(entry) == element_tag) return entry;
      if (lap(entry) == lap(position)) {
        if (tag(entry) == empty_tag) return std::nullopt;
        position = next(position);  // delayed helping: that pop may well finish by itself
      } else if (before(lap(entry), lap(position))) {
        complete(entry, index(position));  // only a descriptor can be from an earlier lap
      } else {
        position = head_.load();
      }
    }
  }

  std::optional<T> pop(Descriptor& own) noexcept {
    const Word seat = index_bits(descriptors_.index_of(own));
    Word position = head_.load();
    while (const std::optional<Word> element = find_element(position)) {
      const Word entry = lap(position) | seat | descriptor_tag;
      own.verdict.store(position | undecided_tag, std::memory_order_release);
      own.covered.store(*element, std::memory_order_release);
      Word expected = *element;
      if (!ring_[index(position)].compare_exchange_strong(expected, entry)) continue;
      if (complete(entry, index(position))) {
        own.spare.store(*element, std::memory_order_release);
        return cells_[index(*element)].take();
      }
      position = head_.load();
    }
    return std::nullopt;
  }

  // A pop is valid if head had not passed its position once its descriptor was in the ring; if head had, it
  // covers an element of a later lap. Returns the verdict, which is of another position if the pop is over.
  Word decide(Descriptor& descriptor, Word position) noexcept {
    Word verdict = descriptor.verdict.load();
    if (verdict != (position | undecided_tag)) return verdict;
    const Word decided = position | (before(position, head_.load()) ? stale_tag : valid_tag);
    return descriptor.verdict.compare_exchange_strong(verdict, decided) ? decided : verdict;
  }

  // Takes the descriptor `entry` out of the ring, for its owner or a helper. Tells the owner if it was valid.
  bool complete(Word entry, std::size_t slot) noexcept {
    Descriptor& descriptor = descriptors_[index(entry)];
    const Word position = lap(entry) | index_bits(slot);
    const Word verdict = decide(descriptor, position);
    if ((verdict & ~tag_mask) != position) return false;

    const bool valid = tag(verdict) == valid_tag;
    if (valid) pass(position);
    const Word replacement =
        valid ? (lap(position) + lap_) | descriptor.spare.load(std::memory_order_acquire) | empty_tag
              : descriptor.covered.load(std::memory_order_acquire);
    ring_[slot].compare_exchange_strong(entry, replacement);
    return valid;
  }

  // Moves head past a valid pop. The pops that it skipped, at most one for each thread, would look stale
  // afterwards, so they are decided first; the rest of their work is left to their owners.
  void pass(Word position) noexcept {
    for (Word skipped = head_.load(); before(skipped, position); skipped = next(skipped)) {
      const Word entry = ring_[index(skipped)].load();
      if (tag(entry) == descriptor_tag && lap(entry) == lap(skipped)) {
        decide(descriptors_[index(entry)], skipped);
      }
    }
    advance(head_, next(position));
  }

  const std::size_t capacity_;
  Descriptors descriptors_;
  const Word lap_;  // the distance between two positions of one entry
  const std::unique_ptr<AtomicWord[]> ring_;
  const std::unique_ptr<detail::Cell<T>[]> cells_;
  alignas(detail::no_false_sharing) AtomicWord head_;
  alignas(detail::no_false_sharing) AtomicWord tail_;
};

}  // namespace fairlane::queues
