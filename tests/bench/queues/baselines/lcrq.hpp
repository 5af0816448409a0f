// Morrison and Afek's LCRQ: a list of rings, whose cells are handed out by fetch-and-add. Linearizable and
// lock-free.
//
// A cell is one word, not two, so that it needs no double-width compare-and-swap; a ring is closed before its
// 16-bit laps can wrap. A pop looks at the tail before it takes a cell, so that idle consumers spoil none.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "tests/bench/queues/baselines/node_list.hpp"

namespace fairlane::queues::bench {

template <std::uint64_t ring_size>
class Crq {
 public:
  // False once the ring is closed.
  bool push(Value value) {
    for (int tries = 0; tries < 16; ++tries) {
      const Word ticket = tail_.fetch_add(1);
      if (ticket >= last_ticket) break;
      std::atomic<Word>& cell = cells_[ticket % ring_size].word;
      Word seen = cell.load();
      if ((seen & element_bits) == 0 && (seen & lap_bits) <= lap(ticket) &&
          ((seen & unsafe) == 0 || head_.load() <= ticket) &&
          cell.compare_exchange_strong(seen, lap(ticket) | value)) {
        return true;
      }
      if (ticket >= head_.load() + ring_size) break;
    }
    tail_.fetch_or(closed);
    return false;
  }

  bool pop(Value& value) {
    while (!looks_empty()) {
      const Word ticket = head_.fetch_add(1);
      if (ticket >= last_ticket) return false;
      if (claim(ticket, value)) return true;
      if (Word tail = tail_.load(); (tail & ~closed) <= ticket + 1) {
        // Pops have overrun the pushes. A closed tail is larger than any head, and stays.
        for (Word head = head_.load(); tail < head && !tail_.compare_exchange_weak(tail, head);)
          head = head_.load();
        return false;
      }
    }
    return false;
  }

  std::atomic<Crq*> next{nullptr};
  Crq* next_retired = nullptr;

 private:
  // A cell is [unsafe | lap | element].
  using Word = std::uint64_t;
  static constexpr Word one_lap = Word{1} << 47;
  static constexpr Word element_bits = one_lap - 1;
  static constexpr Word unsafe = Word{1} << 63;
  static constexpr Word lap_bits = ~unsafe & ~element_bits;
  static constexpr Word closed = Word{1} << 63;
  static constexpr Word last_ticket = ring_size * (lap_bits / one_lap);

  struct alignas(64) Cell {
    std::atomic<Word> word{0};
  };

  static Word lap(Word ticket) { return ticket / ring_size * one_lap; }

  bool looks_empty() const {
    const Word head = head_.load();
    return head >= (tail_.load() & ~closed);
  }

  // Takes the ticket's element, or else makes sure that it never arrives.
  bool claim(Word ticket, Value& value) {
    std::atomic<Word>& cell = cells_[ticket % ring_size].word;
    for (Word seen = cell.load(); (seen & lap_bits) <= lap(ticket);) {
      value = seen & element_bits;
      const bool older = value != 0 && (seen & lap_bits) != lap(ticket);
      if (cell.compare_exchange_weak(seen,
                                     older ? seen | unsafe : (seen & unsafe) | (lap(ticket) + one_lap))) {
        return value != 0 && !older;
      }
    }
    return false;
  }

  alignas(line_pair) std::atomic<Word> head_{0};
  alignas(line_pair) std::atomic<Word> tail_{0};
  alignas(line_pair) std::array<Cell, ring_size> cells_;
};

template <std::uint64_t ring_size = 4096>
struct Lcrq : NodeList<Crq<ring_size>> {
  using Ring = Crq<ring_size>;
  using NodeList<Ring>::NodeList;
  static constexpr bool bounded = false;

  // A ring stays protected between operations, which saves the hazard pointer's fence in nearly all.
  class Port {
   public:
    Port(Lcrq& queue, std::size_t) : queue_(queue), guard_(queue.hazards) {}
    Port(const Port&) = delete;
    Port& operator=(const Port&) = delete;

    ~Port() {
      guard_->first.clear();
      guard_->second.clear();
    }

    bool push(Value value) {
      while (back_ == nullptr || !back_->push(value)) {
        if (back_ != nullptr && back_->next.load() == nullptr && extend(value)) break;
        back_ = queue_.last(guard_->second);
      }
      return true;
    }

    bool pop(Value& value) {
      for (;;) {
        if (front_ != queue_.head.load()) front_ = guard_->first.protect(queue_.head);
        if (front_->pop(value)) return true;
        Ring* next = front_->next.load();
        if (next == nullptr) return false;
        // An element may have arrived just before the ring was closed.
        if (front_->pop(value)) return true;
        queue_.drop_first(guard_, front_, next);
      }
    }

   private:
    [[gnu::noinline]] bool extend(Value value) {
      auto* ring = new Ring;
      ring->push(value);
      if (queue_.append(back_, ring)) return true;
      delete ring;
      return false;
    }

    Lcrq& queue_;
    typename Lcrq::Guard guard_;
    Ring* front_ = nullptr;
    Ring* back_ = nullptr;
  };
};

}  // namespace fairlane::queues::bench
