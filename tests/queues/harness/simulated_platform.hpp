#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <utility>

#include "tests/queues/harness/scheduler.hpp"

namespace fairlane::queues::harness {

// Lets the scheduler switch threads before every atomic operation.
struct SimulatedPlatform {
  template <class T>
  class Atomic {
    using Order = std::memory_order;
    using Amount = std::conditional_t<std::is_pointer_v<T>, std::ptrdiff_t, T>;

   public:
    using value_type = T;
    static constexpr bool is_always_lock_free = std::atomic<T>::is_always_lock_free;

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

    T fetch_add(Amount amount, Order = {}) {
      return change([&](T old) { return old + amount; });
    }
    T fetch_sub(Amount amount, Order = {}) {
      return change([&](T old) { return old - amount; });
    }
    T fetch_or(T bits, Order = {}) {
      return change([&](T old) { return old | bits; });
    }
    T fetch_and(T bits, Order = {}) {
      return change([&](T old) { return old & bits; });
    }
    T fetch_xor(T bits, Order = {}) {
      return change([&](T old) { return old ^ bits; });
    }

    T operator++() { return static_cast<T>(fetch_add(1) + 1); }
    T operator--() { return static_cast<T>(fetch_sub(1) - 1); }
    T operator++(int) { return fetch_add(1); }
    T operator--(int) { return fetch_sub(1); }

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
    template <class Change>
    T change(Change changed) {
      step();
      return std::exchange(value_, static_cast<T>(changed(value_)));
    }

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
