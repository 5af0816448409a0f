// LaneQueue: many producers, one consumer, unbounded. After the sequentially consistent queue in Verma,
// "Scalable and Performance-Critical Data Structures for Multicores", section 3.2. Each handle pushes into a
// lane of its own, and the helper merges the lanes as it pops. The first handle to call try_pop, drain or
// was_empty is the helper until it is destroyed; those calls throw std::logic_error on any other handle.
//
// Consistency  Sequentially consistent, with handles as the processes: a handle's elements come out in the
//              order pushed. "Empty" is never stale: every push that happens before the call, the helper's
//              own included, has then been popped. Not linearizable: elements of different handles come out
//              in any order, even if one push finished before the other began or one thread made both.
//              One exception to the single order: what a helper pushed itself and left to its successor may
//              be overtaken by that successor's pushes. Each handle's order holds even then.
// Fairness     Lanes take turns of at most `turn` elements, so the front of a lane waits for at most that
//              many from each other lane. A new handle may take over a departed one's lane, and then queues
//              behind what was left there.
// Progress     Push and pop are wait-free and use no lock, fence or read-modify-write, except that once in a
//              chunk a push may call the allocator and a pop may free. Claiming the helper's role takes one
//              exchange. Finding nothing takes a load for each lane that was ever in use.
// Memory       Chunks of about 8 KiB (at least two elements), allocated on demand. A drained lane keeps at
//              most five; the rest are freed as they are emptied.
// Do not use   for order across producers, for several consumers, or where nothing else slows the producers
//              down: try_push never answers `full`.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <stdexcept>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/prefetch.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

template <Element T, Platform P = StdPlatform>
class LaneQueue {
  template <class U>
  using Atomic = typename P::template Atomic<U>;
  using Cell = detail::Cell<T>;

  static constexpr std::size_t chunk_cells = std::bit_floor(std::max<std::size_t>(8192 / sizeof(T), 2));
  static constexpr std::size_t spare_chunks = 4;
  // Once in a stride the producer asks for the memory that it will reach `prefetch_bytes` later.
  static constexpr std::size_t stride = std::max<std::size_t>(chunk_cells / 16, 1);
  static constexpr std::size_t prefetch_bytes = 1536;

  struct Chunk {
    std::array<Cell, chunk_cells> cells;
    Chunk* next = nullptr;  // published along with the first element of the next chunk
  };

  // Element n of a lane is in cell n % chunk_cells. Both sides enter a chunk only for an element of it, so
  // the producer has always left a chunk by the time the helper does.
  struct Lane {
    // The producer's side.
    alignas(detail::no_false_sharing) Chunk* back = nullptr;
    std::size_t spares_taken = 0;

    alignas(detail::no_false_sharing) Atomic<std::uint64_t> published{0};
    Chunk* first = nullptr;
    // Only the helper fills an entry and only the producer clears one, so loads and stores suffice.
    std::array<Atomic<Chunk*>, spare_chunks> spares{};

    // The helper's side.
    alignas(detail::no_false_sharing) std::uint64_t merged = 0;
    std::uint64_t seen = 0;  // what `published` last was
    Chunk* front = nullptr;
    std::size_t spares_given = 0;

    Lane() = default;
    ~Lane() {
      while (merged != published.load(std::memory_order_relaxed)) {
        for (Run run = next_run(); !run.empty(); ++run.next) run.next->clear();
      }
      delete back;
      for (auto& spare : spares) delete spare.load(std::memory_order_relaxed);
    }

    struct Run {
      bool empty() const noexcept { return next == end; }
      Cell* next = nullptr;
      Cell* end = nullptr;
    };

    // Returns the chunk for element number `count`, the first of a stride.
    [[gnu::noinline]] Chunk* begin_stride(std::uint64_t count) {
      const std::size_t offset = count % chunk_cells * sizeof(Cell);
      if (offset == 0) add_chunk();
      const auto* bytes = reinterpret_cast<const char*>(back->cells.data());
      const std::size_t end = std::min(offset + prefetch_bytes + stride * sizeof(Cell), sizeof(back->cells));
      for (std::size_t at = offset == 0 ? 0 : offset + prefetch_bytes; at < end; at += detail::cache_line) {
        detail::prefetch_for_write(bytes + at);
      }
      return back;
    }

    void add_chunk() {
      auto& spare = spares[spares_taken % spare_chunks];
      Chunk* chunk = spare.load(std::memory_order_acquire);  // pairs with recycle
      if (chunk != nullptr) {
        spare.store(nullptr, std::memory_order_relaxed);
        ++spares_taken;
      } else {
        chunk = new Chunk;
      }
      (back != nullptr ? back->next : first) = chunk;
      back = chunk;
    }

    // The elements of this lane's next turn. They stay in place until the next call.
    Run next_run() noexcept {
      if (merged == seen) {
        seen = published.load(std::memory_order_acquire);  // pairs with try_push
        if (merged == seen) return {};
      }
      const std::size_t offset = merged % chunk_cells;
      if (offset == 0) {
        Chunk* emptied = std::exchange(front, front != nullptr ? front->next : first);
        if (emptied != nullptr) recycle(emptied);
      }
      const auto count = std::min<std::uint64_t>({seen - merged, chunk_cells - offset, turn});
      merged += count;
      Cell* start = front->cells.data() + offset;
      return {start, start + count};
    }

    void recycle(Chunk* chunk) noexcept {
      auto& spare = spares[spares_given % spare_chunks];
      if (spare.load(std::memory_order_relaxed) != nullptr) {
        delete chunk;
        return;
      }
      spare.store(chunk, std::memory_order_release);  // pairs with add_chunk
      ++spares_given;
    }
  };

  using Run = typename Lane::Run;
  using Lanes = detail::Seats<Lane, P>;

  // Outlives each helper, so the next one resumes in the middle of a turn.
  struct alignas(detail::no_false_sharing) Merge {
    Run run;
    std::size_t next_lane = 0;
    Atomic<bool> has_helper{false};
  };

  struct Resign {
    void operator()(Merge* merge) const noexcept {
      merge->run = run;
      merge->has_helper.store(false, std::memory_order_release);  // pairs with become_helper
    }

    Run run;  // the rest of the turn, while there is a helper
  };

 public:
  using value_type = T;

  // The most elements that one lane yields while another waits.
  static constexpr std::size_t turn = 64;

  class Handle {
   public:
    // Always `stored`. If a chunk cannot be allocated it throws, and `value` is intact.
    PushOutcome try_push(T&& value) {
      const std::uint64_t count = pushed_;
      if (count % stride == 0) [[unlikely]] {
        back_ = lane_->begin_stride(count);
      }
      back_->cells[count % chunk_cells].put(std::move(value));
      pushed_ = count + 1;
      lane_->published.store(count + 1, std::memory_order_release);  // pairs with next_run
      return PushOutcome::stored;
    }

    [[nodiscard]] std::optional<T> try_pop() {
      if (was_empty()) return std::nullopt;
      return (run().next++)->take();
    }

    // Pops up to `limit` elements into `sink`, and returns how many; fewer means that the queue was empty.
    // The sink may use this handle. If it throws, only the element that it was given has left the queue.
    template <std::invocable<T&&> Sink>
    std::size_t drain(Sink&& sink, std::size_t limit) {
      std::size_t count = 0;
      for (; count < limit && !was_empty(); ++count) sink(*(run().next++)->take());
      return count;
    }

    [[nodiscard]] bool was_empty() {
      if (!run().empty()) [[likely]] {
        return false;
      }
      if (!merge_) {
        run() = queue_->become_helper();
        merge_.reset(&queue_->merge_);
      }
      if (run().empty()) run() = queue_->start_turn();
      return run().empty();
    }

   private:
    friend LaneQueue;
    explicit Handle(LaneQueue& queue)
        : queue_(&queue),
          lane_(queue.lanes_.take()),
          pushed_(lane_->published.load(std::memory_order_relaxed)),
          back_(lane_->back) {}

    Run& run() noexcept { return merge_.get_deleter().run; }

    // What changes with each element is kept here, and no function that is not inlined sees the handle, so
    // that a loop can hold it all in registers. That doubles the throughput.
    LaneQueue* queue_;
    typename Lanes::Seat lane_;
    std::uint64_t pushed_;
    Chunk* back_;
    std::unique_ptr<Merge, Resign> merge_;  // set in the helper only
  };

  explicit LaneQueue(MaxThreads max_threads = {}) : lanes_(max_threads) {}
  LaneQueue(const LaneQueue&) = delete;
  LaneQueue& operator=(const LaneQueue&) = delete;

  ~LaneQueue() {
    for (Run& run = merge_.run; !run.empty(); ++run.next) run.next->clear();
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  // Returns what the last helper left of its turn.
  [[gnu::noinline]] Run become_helper() {
    if (merge_.has_helper.exchange(true, std::memory_order_acquire)) {
      throw std::logic_error("a LaneQueue has one consumer, and another handle already is that consumer");
    }
    return std::exchange(merge_.run, {});
  }

  // Only the helper removes elements, so lanes found empty one by one were all empty when the search began.
  [[gnu::noinline]] Run start_turn() noexcept {
    const std::size_t lanes = lanes_.used();
    for (std::size_t tried = 0; tried < lanes; ++tried) {
      if (merge_.next_lane >= lanes) merge_.next_lane = 0;
      if (const Run run = lanes_[merge_.next_lane++].next_run(); !run.empty()) return run;
    }
    return {};
  }

  Lanes lanes_;
  Merge merge_;
};

}  // namespace fairlane::queues
