// Waiting<Q>: any queue of this library, with a push and a pop that park the thread, and a close.
//
//   Waiting<SpinQueue<Job>> jobs(Capacity{1024});
//   producer:  if (handle.push(std::move(job)) == PushOutcome::closed) { /* job is intact */ }
//   consumer:  while (auto job = handle.pop()) run(*job);
//   anyone:    jobs.close();
//
// Consistency  That of Q. Whatever was answered `stored` can still be popped after a close: pop gives up only
//              if it finds Q empty when no push can succeed any more. A push that waits answers `closed`.
// Progress     try_push and try_pop are those of Q. While nobody is parked, a push adds two
// read-modify-writes
//              and a pop of a bounded queue one, on a cache line that is the handle's own. A thread that
//              parks pays instead, with one for each handle. All that are parked on one side are woken
//              together.
// Memory       That of Q, and 128 bytes for each thread.
// Do not use   around TicketChannel, which waits by itself and serves threads in turn, or to wait with a
//              timeout. Q's own rules hold: a LaneQueue still has one consumer.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <type_traits>
#include <utility>

#include <fairlane/queues/detail/backoff.hpp>
#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// No wake-up is lost. A waker changes the queue, fences on its own seat, and looks for sleepers. A sleeper
// announces itself, fences on every seat, and looks at the queue. Whichever fences later sees the other.
template <Queue Q, Platform P = StdPlatform>
class Waiting {
  using T = typename Q::value_type;
  using Word = typename P::template Atomic<std::uint32_t>;

  struct alignas(detail::no_false_sharing) Presence {
    Word pushing{0};  // also the word to fence on
  };
  using Seats = detail::Seats<Presence, P>;

  // What threads wait for. The word counts wake-ups, and is odd while somebody may be parked on it.
  struct Event {
    std::uint32_t announce() noexcept {
      std::uint32_t seen = word.load();
      while (seen % 2 == 0 && !word.compare_exchange_weak(seen, seen + 1)) {
      }
      return seen | 1;
    }

    // If the swap fails, another thread has woken those that were seen here.
    void wake() noexcept {
      std::uint32_t seen = word.load();
      if (seen % 2 != 0 && word.compare_exchange_strong(seen, seen + 1)) P::unpark_all(word);
    }

    Word word{0};
  };

 public:
  using value_type = T;

  class Handle {
   public:
    // Waits for room. `stored` or `closed`.
    [[nodiscard]] PushOutcome push(T&& value) {
      PushOutcome outcome{};
      owner_->wait_for(owner_->room_, [&] {
        detail::Backoff<P> backoff;
        // No pop is owed to a thread that was told `busy`, so it must not park.
        // NOLINTNEXTLINE(bugprone-use-after-move): a refused element is intact.
        while ((outcome = try_push(std::move(value))) == PushOutcome::busy) backoff.spin_or_nap();
        return outcome != PushOutcome::full;
      });
      return outcome;
    }

    // Waits for an element. Nothing means closed and empty.
    [[nodiscard]] std::optional<T> pop() {
      std::optional<T> value;
      owner_->wait_for(owner_->element_, [&] {
        const bool last_look = owner_->ended_.load();
        value = try_pop();
        return value || last_look;
      });
      return value;
    }

    [[nodiscard]] PushOutcome try_push(T&& value) {
      if (owner_->closed_.load()) return PushOutcome::closed;
      PushOutcome outcome = PushOutcome::closed;
      {
        const Pushing pushing(*seat_);
        if (!owner_->closed_.load()) outcome = inner_.try_push(std::move(value));
      }
      if (outcome == PushOutcome::stored) owner_->element_.wake();
      return outcome;
    }

    [[nodiscard]] std::optional<T> try_pop() {
      std::optional<T> value = inner_.try_pop();
      if (value && owner_->bounded_) {
        P::fence(seat_->pushing);
        owner_->room_.wake();
      }
      return value;
    }

    [[nodiscard]] bool was_empty() { return inner_.was_empty(); }

   private:
    friend Waiting;
    explicit Handle(Waiting& owner)
        : owner_(&owner), seat_(owner.seats_.take()), inner_(owner.queue_.attach()) {}

    Waiting* owner_;
    typename Seats::Seat seat_;
    typename Q::Handle inner_;  // ends before the seat does, so that whoever gets a seat gets a handle
  };

  // The arguments are those of Q.
  template <class... Rest>
  requires std::is_constructible_v<Q, Capacity, MaxThreads, Rest...>
  explicit Waiting(Capacity capacity, MaxThreads max_threads = {}, Rest&&... rest)
      : queue_(capacity, max_threads, std::forward<Rest>(rest)...), seats_(max_threads), bounded_(true) {}

  template <class... Rest>
  requires std::is_constructible_v<Q, MaxThreads, Rest...>
  explicit Waiting(MaxThreads max_threads = {}, Rest&&... rest)
      : queue_(max_threads, std::forward<Rest>(rest)...), seats_(max_threads), bounded_(false) {}

  Waiting(const Waiting&) = delete;
  Waiting& operator=(const Waiting&) = delete;

  // Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

  // For what else Q offers, such as running its helper. A handle attached there wakes nobody and ignores
  // close.
  [[nodiscard]] Q& wrapped() noexcept { return queue_; }

  // From any thread, any number of times. Waits for the calls of Q's try_push that are under way.
  void close() noexcept {
    closed_.store(true);
    room_.wake();
    for (std::size_t i = 0, used = seats_.used(); i < used; ++i) {
      for (detail::Backoff<P> backoff; seats_[i].pushing.load() != 0;) backoff.spin_or_nap();
    }
    ended_.store(true);
    element_.wake();
  }

 private:
  // Either close sees this, or the push sees `closed_`. Ending it is the waker's fence.
  class Pushing {
   public:
    explicit Pushing(Presence& presence) noexcept : word_(presence.pushing) { word_.exchange(1); }
    Pushing(const Pushing&) = delete;
    Pushing& operator=(const Pushing&) = delete;
    ~Pushing() { word_.exchange(0); }

   private:
    Word& word_;
  };

  template <class Attempt>
  void wait_for(Event& event, Attempt attempt) {
    for (detail::Backoff<P> backoff; !attempt();) {
      if (backoff.spin()) continue;
      const std::uint32_t announced = event.announce();
      for (std::size_t i = 0, used = seats_.used(); i < used; ++i) P::fence(seats_[i].pushing);
      if (attempt()) return;
      P::park(event.word, announced);
    }
  }

  Q queue_;
  alignas(detail::no_false_sharing) Seats seats_;
  const bool bounded_;
  typename P::template Atomic<bool> closed_{false};  // no push may begin
  typename P::template Atomic<bool> ended_{false};   // and none is under way
  Event element_;
  Event room_;
};

}  // namespace fairlane::queues
