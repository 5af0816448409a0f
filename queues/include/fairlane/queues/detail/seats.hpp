#pragma once

#include <atomic>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <stdexcept>
#include <string>

#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues::detail {

inline std::size_t checked_limit(const char* name, std::size_t value, std::size_t most) {
  if (value == 0 || value > most) {
    throw std::invalid_argument(std::string(name) + " must be from 1 to " + std::to_string(most) + ", not " +
                                std::to_string(value));
  }
  return value;
}

// One State for each handle that may exist. A state lives as long as the queue, so other threads may read it
// at any time, and its next holder finds it as the last one left it. Taking and leaving are lock-free.
template <class State, Platform P>
class Seats {
  template <class U>
  using Atomic = typename P::template Atomic<U>;

  struct Leave {
    void operator()(State* state) const noexcept { seats->leave(*state); }
    Seats* seats;
  };

 public:
  using Seat = std::unique_ptr<State, Leave>;

  explicit Seats(MaxThreads limit)
      : size_(checked_limit("MaxThreads", limit.handles, std::size_t{1} << 16)),
        states_(std::make_unique<State[]>(size_)),
        taken_(std::make_unique<Atomic<bool>[]>(size_)) {}

  ~Seats() {
    if (holders_.load(std::memory_order_acquire) == 0) return;
    std::fputs("fairlane::queues: a queue was destroyed before one of its handles\n", stderr);
    std::abort();
  }

  Seat take() {
    // Counting first makes the refusal exact: a scan alone could miss every free seat while others move.
    std::size_t holders = holders_.load();
    do {
      if (holders == size_) throw TooManyThreads(MaxThreads{size_});
    } while (!holders_.compare_exchange_weak(holders, holders + 1));

    std::size_t index = 0;
    while (taken_[index].load() || taken_[index].exchange(true)) index = (index + 1) % size_;

    std::size_t used = used_.load();
    while (used <= index && !used_.compare_exchange_weak(used, index + 1)) {
    }
    return Seat(&states_[index], Leave{this});
  }

  std::size_t size() const noexcept { return size_; }
  // No seat from this index on has ever been taken.
  std::size_t used() const noexcept { return used_.load(); }
  std::size_t index_of(const State& state) const noexcept { return &state - states_.get(); }
  State& operator[](std::size_t index) noexcept { return states_[index]; }

 private:
  void leave(State& state) noexcept {
    taken_[index_of(state)].store(false);  // hands the state to the exchange in take()
    holders_.fetch_sub(1);
  }

  const std::size_t size_;
  const std::unique_ptr<State[]> states_;
  const std::unique_ptr<Atomic<bool>[]> taken_;
  Atomic<std::size_t> holders_{0};
  Atomic<std::size_t> used_{0};
};

}  // namespace fairlane::queues::detail
