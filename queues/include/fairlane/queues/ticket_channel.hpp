// TicketChannel: many producers, many consumers, fixed capacity, can be closed. After Scogland and Feng,
// "Design and Evaluation of Scalable Concurrent Queues for Many-Core Architectures". An operation takes a
// ticket, which names a slot and a turn at it. There are three interfaces, which mix freely:
//   blocking     push and pop take a ticket with one fetch-and-add, and wait for their turn;
//   non-waiting  try_push and poll take one only if its turn has come, and may answer `busy`;
//   status       status() counts the elements and the threads that wait.
//
// Consistency  Linearizable, the answers `full` and `empty` included; `busy` is neither and changes nothing.
//              The capacity is exact. Waiting threads are served in the order of their tickets. What overlaps
//              close(Closing::abandon) may succeed or not, in any order.
// Progress     Blocking: a thread that stops with a ticket holds up the later turns at its slot. try_push and
//              poll are wait-free, but answer `busy` for that long. A wait spins briefly and then parks on
//              its own slot. An operation takes two read-modify-writes.
// Memory       All allocated by the constructor: an element and 4 bytes, padded to the element's alignment,
//              for each unit of capacity rounded up to a power of two. Such a capacity is also faster.
// Limit        Counters roll over. A thread must not stall inside try_push, poll, try_pop or was_empty while
//              the ring is traversed 2^27 times.
// Do not use   where a stalled thread must not hold up others (BoundedQueue), or to wait with a timeout: a
//              ticket cannot be given back.
//
// It departs from the paper in these ways.
// - The non-waiting pop waits for the odd turn, as the blocking one does. The listing lacks that `+ 1`.
// - The non-waiting interface tells `full` and `empty` from `busy`; the paper answers `busy` for all three.
// - Waiting threads park, so a turn is passed on with a fetch-and-add, which tells whether any did.
// - Besides the paper's close, which abandons the elements, there is one that lets them drain.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>
#include <utility>
#include <variant>

#include <fairlane/queues/detail/backoff.hpp>
#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counter.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

enum class PopOutcome {
  popped,
  empty,
  busy,    // it would have had to wait for another thread; says nothing about elements
  closed,  // no element will ever come
};

template <class T>
struct Polled {
  PopOutcome outcome;
  std::optional<T> value;  // set if `popped`
};

// Either way, later pushes answer `closed`. A channel that drains can still be abandoned.
enum class Closing {
  // Pops go on until the channel is empty. A push that already waits keeps its ticket, and so keeps waiting
  // for a pop to make room.
  drain,
  // Every operation, waiting or later, answers `closed`. The elements stay until the channel is destroyed.
  abandon,
};

// One moment of a channel. An operation counts as done, or as waiting, once it has its ticket.
struct ChannelStatus {
  std::size_t elements = 0;
  std::size_t waiting_pushes = 0;
  std::size_t waiting_pops = 0;
  bool empty = true;
  bool full = false;
  bool closed = false;  // an abandoned channel reports nothing else

  friend bool operator==(const ChannelStatus&, const ChannelStatus&) = default;
};

// An operation takes effect when it takes its ticket; one that must wait for room or for an element, when its
// counterpart does. `full` and `empty` compare both counters, hence the default seq_cst on those.
template <Element T, Platform P = StdPlatform>
class TicketChannel {
  template <class U>
  using Atomic = typename P::template Atomic<U>;

  // Tickets are even. The low bit of the tail seals it, so that a push and a close agree on which came first.
  using Ticket = detail::Counter<P>;
  static constexpr Ticket ticket_step = 2;
  static constexpr Ticket sealed = 1;

  // A slot's word is [turn | 3 flags]. Turn 2n is the push of lap n, and 2n + 1 its pop. The flags of a close
  // are copied into every slot, because a parked thread wakes only if its own word changes.
  using Word = std::uint32_t;
  static constexpr Word has_sleepers = 1;
  static constexpr Word draining = 2;
  static constexpr Word abandoned = 4;
  static constexpr Word turn_step = 8;

  struct Slot {
    Atomic<Word> word{0};
    detail::Cell<T> cell;
  };

  using Seats = detail::Seats<std::monostate, P>;

 public:
  using value_type = T;

  class Handle {
   public:
    // Waits for room. `stored` or `closed`.
    [[nodiscard]] PushOutcome push(T&& value) noexcept { return channel_->push(value); }
    // Waits for an element. Nothing means closed.
    [[nodiscard]] std::optional<T> pop() noexcept { return channel_->pop(); }

    [[nodiscard]] PushOutcome try_push(T&& value) noexcept { return channel_->try_push(value); }
    [[nodiscard]] Polled<T> poll() noexcept { return channel_->poll(); }

    // Waits while poll would answer `busy`, so nothing means empty or closed.
    [[nodiscard]] std::optional<T> try_pop() noexcept { return channel_->try_pop(); }
    [[nodiscard]] bool was_empty() noexcept { return channel_->status().empty; }

   private:
    friend TicketChannel;
    explicit Handle(TicketChannel& channel) : channel_(&channel), seat_(channel.seats_.take()) {}

    TicketChannel* channel_;
    typename Seats::Seat seat_;
  };

  explicit TicketChannel(Capacity capacity, MaxThreads max_threads = {})
      : seats_(max_threads),
        capacity_(detail::checked_limit("Capacity", capacity.elements, most_capacity(seats_.size()))),
        size_(std::bit_ceil(capacity_)),
        lap_shift_(std::countr_zero(size_ * ticket_step)),
        turn_mask_(static_cast<Word>(push_turn(std::numeric_limits<Ticket>::max()) | turn_step)),
        slots_(std::make_unique<Slot[]>(size_)),
        // Starting one lap short of the rollover makes it an everyday path.
        head_(earlier(0, size_)),
        tail_(earlier(0, size_)) {
    for (std::size_t i = 0; i < size_; ++i) {
      slots_[i].word.store(push_turn(earlier(0, size_)), std::memory_order_relaxed);
    }
  }

  TicketChannel(const TicketChannel&) = delete;
  TicketChannel& operator=(const TicketChannel&) = delete;

  ~TicketChannel() {
    for (std::size_t i = 0; i < size_; ++i) {
      if ((slots_[i].word.load(std::memory_order_relaxed) & turn_step) != 0) slots_[i].cell.clear();
    }
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

  // From any thread, any number of times. Visits every slot.
  void close(Closing how) noexcept {
    if (how == Closing::drain) {
      const Ticket end = set_flag(tail_, sealed);
      if ((end & sealed) != 0) return;
      end_.store(end);
    }
    const Word flag = how == Closing::drain ? draining : abandoned;
    set_flag(closed_, flag);
    for (std::size_t i = 0; i < size_; ++i) {
      if ((set_flag(slots_[i].word, flag) & has_sleepers) != 0) P::unpark_all(slots_[i].word);
    }
  }

  // From any thread. Waits only for a close that is under way.
  [[nodiscard]] ChannelStatus status() const noexcept {
    for (detail::Backoff<P> backoff;; backoff.spin_or_nap()) {
      const Ticket head = head_.load();
      const Ticket tail = tail_.load();
      const Word closed = closed_.load();
      if ((closed & abandoned) != 0) return {.closed = true};
      const bool is_sealed = (tail & sealed) != 0;
      if ((is_sealed && closed == 0) || head != head_.load()) continue;

      const std::int64_t lead = tickets_between(head, is_sealed ? end_.load() : tail);
      const auto pushes = static_cast<std::size_t>(std::max<std::int64_t>(lead, 0));
      return {.elements = std::min(pushes, capacity_),
              .waiting_pushes = pushes - std::min(pushes, capacity_),
              .waiting_pops = lead < 0 && !is_sealed ? static_cast<std::size_t>(-lead) : 0,
              .empty = pushes == 0,
              .full = pushes >= capacity_,
              .closed = is_sealed};
    }
  }

 private:
  // Every thread can be a lap further ahead of a stalled one, and all must stay within half the tickets.
  static std::size_t most_capacity(std::size_t threads) noexcept {
    const std::uint64_t half = std::numeric_limits<Ticket>::max() / ticket_step / 2;
    return std::bit_floor(std::min<std::uint64_t>(half / (threads + 1), std::uint64_t{1} << 30));
  }

  static Ticket earlier(Ticket ticket, std::size_t by) noexcept {
    return static_cast<Ticket>(ticket - by * ticket_step);
  }
  static std::int64_t tickets_between(Ticket from, Ticket to) noexcept { return detail::lead(to, from) >> 1; }

  // Returns what the word held before.
  template <class U>
  static U set_flag(Atomic<U>& word, U flag) noexcept {
    U seen = word.load();
    while ((seen & flag) == 0 && !word.compare_exchange_weak(seen, static_cast<U>(seen | flag))) {
    }
    return seen;
  }

  Slot& slot(Ticket ticket) const noexcept { return slots_[(ticket / ticket_step) & (size_ - 1)]; }
  Word push_turn(Ticket ticket) const noexcept {
    return static_cast<Word>(ticket >> lap_shift_) * 2 * turn_step;
  }
  Word pop_turn(Ticket ticket) const noexcept { return push_turn(ticket) + turn_step; }

  // Whether the turn has come or gone. The mask makes turns roll over when tickets do.
  bool reached(Word word, Word turn) const noexcept { return ((word - turn) & turn_mask_) <= turn_mask_ / 2; }

  bool has_reached(Ticket ticket, Word turn) const noexcept {
    return reached(slot(ticket).word.load(std::memory_order_acquire), turn);  // pairs with pass_turn
  }

  // With more slots than capacity a free slot is not enough: the pop `capacity_` tickets back must be over.
  template <class Reach>
  bool has_room(Ticket ticket, Reach reach) const noexcept {
    if (!reach(ticket, push_turn(ticket))) return false;
    if (capacity_ == size_) return true;
    const Ticket oldest = earlier(ticket, capacity_);
    return reach(oldest, pop_turn(oldest) + turn_step);
  }

  // Whether a close means that the push with this ticket will never be popped.
  bool is_cut_off(Word flags, Ticket ticket) const noexcept {
    return (flags & abandoned) != 0 || ((flags & draining) != 0 && tickets_between(ticket, end_.load()) <= 0);
  }

  // False if the channel closed instead.
  bool await(Ticket ticket, Word turn) const noexcept {
    return has_reached(ticket, turn) || wait(ticket, turn);
  }

  [[gnu::noinline]] bool wait(Ticket ticket, Word turn) const noexcept {
    Atomic<Word>& word = slot(ticket).word;
    for (detail::Backoff<P> backoff;;) {
      const bool spun = backoff.spin();
      Word seen = word.load();  // pairs with pass_turn and close
      if (reached(seen, turn)) return true;
      if (is_cut_off(seen, ticket)) return false;
      const Word asleep = seen | has_sleepers;
      if (!spun && word.compare_exchange_strong(seen, asleep)) P::park(word, asleep);
    }
  }

  static void pass_turn(Slot& slot) noexcept {
    if ((slot.word.fetch_add(turn_step) & has_sleepers) == 0) return;
    Word seen = slot.word.load();
    while (!slot.word.compare_exchange_weak(seen, seen & ~has_sleepers)) {
    }
    P::unpark_all(slot.word);
  }

  PushOutcome put(Ticket ticket, T& value) noexcept {
    Slot& target = slot(ticket);
    target.cell.put(std::move(value));
    pass_turn(target);
    return PushOutcome::stored;
  }

  std::optional<T> take(Ticket ticket) noexcept {
    Slot& source = slot(ticket);
    std::optional<T> value = source.cell.take();
    pass_turn(source);
    return value;
  }

  // Looking at `closed_` first keeps refused operations from running the counters up without bound.
  PushOutcome push(T& value) noexcept {
    if (closed_.load() != 0) return PushOutcome::closed;
    const Ticket ticket = tail_.fetch_add(ticket_step);
    if ((ticket & sealed) != 0) return PushOutcome::closed;
    const bool room = has_room(ticket, [this](Ticket at, Word turn) { return await(at, turn); });
    return room ? put(ticket, value) : PushOutcome::closed;
  }

  std::optional<T> pop() noexcept {
    if (const Word closed = closed_.load(); closed != 0 && is_cut_off(closed, head_.load()))
      return std::nullopt;
    const Ticket ticket = head_.fetch_add(ticket_step);
    if (!await(ticket, pop_turn(ticket))) return std::nullopt;
    return take(ticket);
  }

  PushOutcome try_push(T& value) noexcept {
    Ticket ticket = tail_.load();
    if (closed_.load() != 0 || (ticket & sealed) != 0) return PushOutcome::closed;
    if (!has_room(ticket, [this](Ticket at, Word turn) { return has_reached(at, turn); })) {
      const bool full = tickets_between(head_.load(), ticket) >= static_cast<std::int64_t>(capacity_);
      return full ? PushOutcome::full : PushOutcome::busy;
    }
    if (!tail_.compare_exchange_strong(ticket, static_cast<Ticket>(ticket + ticket_step))) {
      return PushOutcome::busy;
    }
    return put(ticket, value);
  }

  // Takes `ticket`, which was the head, if its element is there.
  PopOutcome claim(Ticket ticket) noexcept {
    const Word closed = closed_.load();
    if (is_cut_off(closed, ticket)) return PopOutcome::closed;
    if (!has_reached(ticket, pop_turn(ticket))) {
      const Ticket tail = tail_.load();
      return (tail & sealed) == 0 && tickets_between(ticket, tail) <= 0 ? PopOutcome::empty
                                                                        : PopOutcome::busy;
    }
    const bool won = head_.compare_exchange_strong(ticket, static_cast<Ticket>(ticket + ticket_step));
    return won ? PopOutcome::popped : PopOutcome::busy;
  }

  Polled<T> poll() noexcept {
    const Ticket ticket = head_.load();
    const PopOutcome outcome = claim(ticket);
    return {outcome, outcome == PopOutcome::popped ? take(ticket) : std::nullopt};
  }

  std::optional<T> try_pop() noexcept {
    for (;;) {
      const Ticket ticket = head_.load();
      const PopOutcome outcome = claim(ticket);
      if (outcome == PopOutcome::popped) return take(ticket);
      // Behind `busy` is a push that has this ticket, a pop that took it, or a close: each ends the wait.
      if (outcome != PopOutcome::busy || !wait(ticket, pop_turn(ticket))) return std::nullopt;
    }
  }

  Seats seats_;
  const std::size_t capacity_;
  const std::size_t size_;
  const int lap_shift_;
  const Word turn_mask_;
  const std::unique_ptr<Slot[]> slots_;
  Atomic<Word> closed_{0};
  Atomic<Ticket> end_{0};  // the tail as it was sealed; set before `draining` is
  alignas(detail::no_false_sharing) Atomic<Ticket> head_;
  alignas(detail::no_false_sharing) Atomic<Ticket> tail_;
};

}  // namespace fairlane::queues
