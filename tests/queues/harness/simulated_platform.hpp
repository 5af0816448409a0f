#pragma once

#include <atomic>
#include <cstdint>
#include <utility>

#include "tests/queues/harness/scheduler.hpp"

namespace fairlane::queues::harness {

// Lets the scheduler switch threads before every atomic operation.
struct SimulatedPlatform {
  template <class T>
  class Atomic {
    using Order = std::memory_order;

   public:
    Atomic() = default;
    explicit Atomic(T value) : value_(value) {}
    Atomic(const Atomic&) = delete;
    Atomic& operator=(const Atomic&) = delete;

    T load(Order = {}) const {
      step();
      return value_;
    }

    T exchange(T value, Order = {}) {
      step();
      return std::exchange(value_, value);
    }

    void store(T value, Order = {}) { exchange(value); }

    T fetch_add(T amount, Order = {}) {
      step();
      return std::exchange(value_, static_cast<T>(value_ + amount));
    }

    T fetch_sub(T amount, Order = {}) { return fetch_add(static_cast<T>(-amount)); }

    bool compare_exchange_strong(T& expected, T desired, Order = {}, Order = {}) {
      step();
      if (value_ != expected) {
        expected = value_;
        return false;
      }
      value_ = desired;
      return true;
    }

    bool compare_exchange_weak(T& expected, T desired, Order = {}, Order = {}) {
      if (!fails_spuriously()) return compare_exchange_strong(expected, desired);
      expected = load();
      return false;
    }

   private:
    T value_{};
  };

  static void yield() { yield_step(); }

  static void park(const Atomic<std::uint32_t>& word, std::uint32_t seen) {
    while (word.load() == seen) park_on(&word);
  }

  static void unpark_all(Atomic<std::uint32_t>& word) {
    step();
    unpark_from(&word);
  }

  static void fence(Atomic<std::uint32_t>& word) { word.fetch_add(0); }
};

}  // namespace fairlane::queues::harness
