// The spin locks that Valois compares with. All yield after a while, or they would stall for a whole time
// slice whenever threads outnumber cores.
#pragma once

#include <atomic>
#include <cstdint>
#include <thread>

#include "tests/bench/queues/worker.hpp"

namespace fairlane::queues::bench {

template <class Condition>
void spin_until(Condition holds) {
  for (unsigned tries = 0; !holds(); ++tries) {
    if (tries < 128) {
      relax();
    } else {
      std::this_thread::yield();
    }
  }
}

class TestAndSetLock {
 public:
  void lock() {
    spin_until([&] { return !held_.exchange(true, std::memory_order_acquire); });
  }
  void unlock() { held_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> held_{false};
};

class TestAndTestAndSetLock {
 public:
  bool try_lock() {
    return !held_.load(std::memory_order_relaxed) && !held_.exchange(true, std::memory_order_acquire);
  }
  void lock() {
    spin_until([&] { return try_lock(); });
  }
  void unlock() { held_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> held_{false};
};

class TicketLock {
 public:
  void lock() {
    const std::uint32_t ticket = next_.fetch_add(1, std::memory_order_relaxed);
    spin_until([&] { return serving_.load(std::memory_order_acquire) == ticket; });
  }
  void unlock() { serving_.store(serving_.load(std::memory_order_relaxed) + 1, std::memory_order_release); }

 private:
  std::atomic<std::uint32_t> next_{0};
  std::atomic<std::uint32_t> serving_{0};
};

// Mellor-Crummey and Scott's queue lock. A thread holds at most one at a time.
class McsLock {
 public:
  void lock() {
    Waiter& self = waiter();
    self.next.store(nullptr, std::memory_order_relaxed);
    self.waits.store(true, std::memory_order_relaxed);
    Waiter* ahead = last_.exchange(&self);
    if (ahead == nullptr) return;
    ahead->next.store(&self, std::memory_order_release);
    spin_until([&] { return !self.waits.load(std::memory_order_acquire); });
  }

  void unlock() {
    Waiter& self = waiter();
    Waiter* behind = self.next.load(std::memory_order_acquire);
    if (Waiter* expected = &self; behind == nullptr && last_.compare_exchange_strong(expected, nullptr))
      return;
    spin_until([&] { return (behind = self.next.load(std::memory_order_acquire)) != nullptr; });
    behind->waits.store(false, std::memory_order_release);
  }

 private:
  struct alignas(line_pair) Waiter {
    std::atomic<Waiter*> next{nullptr};
    std::atomic<bool> waits{false};
  };

  static Waiter& waiter() {
    thread_local Waiter own;
    return own;
  }

  std::atomic<Waiter*> last_{nullptr};
};

}  // namespace fairlane::queues::bench
