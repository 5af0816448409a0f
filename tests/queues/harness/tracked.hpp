#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <utility>

#include "tests/queues/harness/scheduler.hpp"

namespace fairlane::queues::harness {

// What has happened to Tracked elements since it was constructed. The counts are relaxed, so that they lend
// the queue under test no ordering.
class Ledger {
 public:
  static void count_alive(long change) { alive_.fetch_add(change, std::memory_order_relaxed); }
  static void count_misuse() { misuses_.fetch_add(1, std::memory_order_relaxed); }

  long alive() const { return alive_ - alive_before_; }
  long misuses() const { return misuses_ - misuses_before_; }
  bool balanced() const { return alive() == 0 && misuses() == 0; }

 private:
  static inline std::atomic<long> alive_{0};
  static inline std::atomic<long> misuses_{0};
  long alive_before_ = alive_;
  long misuses_before_ = misuses_;
};

// A move-only element with no default constructor. Moving it is a step of a simulation, so that a queue which
// publishes an element too early, or reuses its place too soon, is caught in the act.
template <std::size_t Padding = 1>
class Tracked {
 public:
  explicit Tracked(int value) : value_(value) { Ledger::count_alive(1); }
  Tracked(Tracked&& other) noexcept : value_(other.release()) { Ledger::count_alive(1); }

  Tracked& operator=(Tracked&& other) noexcept {
    value_ = other.release();
    return *this;
  }

  ~Tracked() {
    if (value_ == destroyed) Ledger::count_misuse();
    value_ = destroyed;
    Ledger::count_alive(-1);
  }

  int value() const { return value_; }

 private:
  static constexpr int moved_from = -1;
  static constexpr int destroyed = -2;

  int release() {
    step();
    const int value = value_;
    if (value < 0) Ledger::count_misuse();
    value_ = moved_from;
    return value;
  }

  volatile int value_;  // or the compiler would drop the destructor's store
  std::array<char, Padding> padding_;
};

}  // namespace fairlane::queues::harness
