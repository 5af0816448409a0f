// ValoisArrayQueue: many producers, many consumers, fixed capacity. After the array queue in Valois,
// "Implementing Lock-Free Queues": the ends are markers in the ring itself, and an operation changes a marker
// and its neighbour with one double-word compare-and-swap.
//
//   push  (TAIL, EMPTY) -> (x, TAIL)      full at  (TAIL, HEAD)
//   pop   (HEAD, x) -> (EMPTY, HEAD)      empty at (HEAD, TAIL)
//
// Consistency  Linearizable, the answers `full` and empty included. The capacity is exact.
// Progress     Lock-free: a thread that stops anywhere holds nobody up. One thread may starve. An operation
//              takes three 64-bit compare-and-swaps and a fetch-and-add. A thread that stalls in its search
//              for a marker may have to go round the ring to find it.
// Memory       All allocated by the constructor: 8 bytes for each unit of capacity, 128 for each thread,
//              and room for capacity + threads elements.
// Limit        Versions wrap around. A thread must not stall inside one operation while the ring is
//              traversed 2^58 / (capacity + threads) times.
// Do not use   for speed: the markers keep all threads of one side on the same words.
//
// It departs from the paper in two ways.
// - No processor has its unaligned double-word compare-and-swap. Here a descriptor covers the marker, and any
//   thread that meets it writes both words. Every word carries a version, which makes late helpers harmless.
// - The ring holds indices of cells. Every x, every EMPTY and every thread owns one cell, and an operation
//   swaps the thread's for the word's, so that elements of any type need no allocator.
#pragma once

#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// The x or EMPTY after a marker changes only through that marker. So whoever covers the marker that it read
// knows that the neighbour is also as it read it: the double swap takes effect there, and cannot fail later.
// The reasoning needs one order of all operations on the ring, hence the default seq_cst.
template <Element T, Platform P = StdPlatform>
class ValoisArrayQueue {
  using Word = std::uint64_t;  // [version | index | kind]
  using AtomicWord = typename P::template Atomic<Word>;

  enum Kind : Word {
    head,
    tail,
    empty,    // the index is a vacant cell
    element,  // the index is its cell
    covered,  // the index is the descriptor's seat; the version is the marker's
  };
  static constexpr int kind_bits = 3;

  // The owner's release stores pair with the acquire loads in help(): a helper that reads a field of a later
  // operation also finds the cover gone.
  struct alignas(detail::no_false_sharing) Descriptor {
    AtomicWord old_second{0};
    AtomicWord new_first{0};
    std::size_t spare = 0;  // this seat's vacant cell
  };

  using Descriptors = detail::Seats<Descriptor, P>;

  // Two neighbouring words as they were at one instant. The first is a marker.
  struct Pair {
    std::size_t position;
    Word first;
    Word second;
  };

 public:
  using value_type = T;

  class Handle {
   public:
    // `stored` or `full`.
    [[nodiscard]] PushOutcome try_push(T&& value) noexcept {
      auto& cell = queue_->cells_[own_->spare];
      cell.put(std::move(value));
      if (queue_->move_marker(tail, *own_)) return PushOutcome::stored;
      cell.give_back(value);
      return PushOutcome::full;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept {
      if (!queue_->move_marker(head, *own_)) return std::nullopt;
      return queue_->cells_[own_->spare].take();
    }

    [[nodiscard]] bool was_empty() noexcept { return is_marker(queue_->find(head).second); }

   private:
    friend ValoisArrayQueue;
    explicit Handle(ValoisArrayQueue& queue) : queue_(&queue), own_(queue.descriptors_.take()) {}

    ValoisArrayQueue* queue_;
    typename Descriptors::Seat own_;
  };

  explicit ValoisArrayQueue(Capacity capacity, MaxThreads max_threads = {})
      : size_(detail::checked_limit("Capacity", capacity.elements, std::size_t{1} << 30) + 2),
        descriptors_(max_threads),
        version_unit_(std::bit_ceil(Word{capacity.elements + descriptors_.size()}) << kind_bits),
        ring_(std::make_unique<AtomicWord[]>(size_)),
        cells_(std::make_unique<detail::Cell<T>[]>(capacity.elements + descriptors_.size())) {
    // Starting just short of the wrap-around makes it an everyday path.
    const Word version = -2 * version_unit_;
    for (std::size_t i = 0; i < size_; ++i) {
      ring_[i].store(i < 2 ? make(version, 0, Kind{i}) : make(version, i - 2, empty),
                     std::memory_order_relaxed);
    }
    for (std::size_t i = 0; i < descriptors_.size(); ++i) descriptors_[i].spare = capacity.elements + i;
  }

  ValoisArrayQueue(const ValoisArrayQueue&) = delete;
  ValoisArrayQueue& operator=(const ValoisArrayQueue&) = delete;

  ~ValoisArrayQueue() {
    for (std::size_t i = 0; i < size_; ++i) {
      if (const Word word = ring_[i].load(); kind(word) == element) cells_[index(word)].clear();
    }
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  static Kind kind(Word word) noexcept { return Kind{word % (1 << kind_bits)}; }
  static bool is_marker(Word word) noexcept { return kind(word) == head || kind(word) == tail; }
  static Word make(Word version, std::size_t i, Kind what) noexcept {
    return version | i << kind_bits | what;
  }
  std::size_t index(Word word) const noexcept { return (word & (version_unit_ - 1)) >> kind_bits; }
  Word version(Word word) const noexcept { return word & -version_unit_; }
  Word next_version(Word word) const noexcept { return version(word) + version_unit_; }
  std::size_t after(std::size_t position) const noexcept { return position + 1 == size_ ? 0 : position + 1; }
  std::size_t wrap(std::size_t count) const noexcept { return count < size_ ? count : count % size_; }

  // The counts only say where to begin. One lags behind its marker by the moves that are not yet counted.
  auto& moves(Kind marker) noexcept { return marker == head ? head_moves_ : tail_moves_; }

  // Whoever completes a lap takes it off again, so a count never overflows.
  void count_move(Kind marker) noexcept {
    if (wrap(moves(marker).fetch_add(1, std::memory_order_relaxed)) == size_ - 1) {
      moves(marker).fetch_sub(size_, std::memory_order_relaxed);
    }
  }

  Word read(std::size_t position) noexcept {
    for (;;) {
      const Word word = ring_[position].load();
      if (kind(word) != covered) return word;
      help(position, word);
    }
  }

  Pair find(Kind marker) noexcept {
    for (std::size_t position = wrap(moves(marker).load(std::memory_order_relaxed));;
         position = after(position)) {
      const Word first = read(position);
      if (kind(first) != marker) continue;
      const Word second = read(after(position));
      if (read(position) == first) return {position, first, second};
    }
  }

  // Fails if the other marker is in the way. Otherwise the seat's cell is now the one that was in the way.
  bool move_marker(Kind marker, Descriptor& own) noexcept {
    for (;;) {
      Pair pair = find(marker);
      if (is_marker(pair.second)) return false;
      const Word new_first = make(next_version(pair.first), own.spare, marker == tail ? element : empty);
      const Word cover = make(version(pair.first), descriptors_.index_of(own), covered);
      own.old_second.store(pair.second, std::memory_order_release);
      own.new_first.store(new_first, std::memory_order_release);
      if (!ring_[pair.position].compare_exchange_strong(pair.first, cover)) continue;
      write_both({pair.position, cover, pair.second}, new_first);
      count_move(marker);
      own.spare = index(pair.second);
      return true;
    }
  }

  void help(std::size_t position, Word cover) noexcept {
    const Descriptor& descriptor = descriptors_[index(cover)];
    const Word second = descriptor.old_second.load(std::memory_order_acquire);
    const Word new_first = descriptor.new_first.load(std::memory_order_acquire);
    if (ring_[position].load() == cover) write_both({position, cover, second}, new_first);
  }

  // The cover goes last, so that the marker is never missing from the ring without it.
  void write_both(Pair old, Word new_first) noexcept {
    const Word marker = make(next_version(old.second), 0, kind(new_first) == element ? tail : head);
    ring_[after(old.position)].compare_exchange_strong(old.second, marker);
    ring_[old.position].compare_exchange_strong(old.first, new_first);
  }

  const std::size_t size_;  // the capacity and the two markers
  Descriptors descriptors_;
  const Word version_unit_;
  const std::unique_ptr<AtomicWord[]> ring_;
  const std::unique_ptr<detail::Cell<T>[]> cells_;
  alignas(detail::no_false_sharing) typename P::template Atomic<std::size_t> head_moves_{0};
  alignas(detail::no_false_sharing) typename P::template Atomic<std::size_t> tail_moves_{1};
};

}  // namespace fairlane::queues
