#pragma once

#include <atomic>
#include <chrono>
#include <mutex>
#include <thread>

namespace fairlane::detail {

// A mutex with a fast path, try_enter() and leave(), for a few instructions that run millions of times a
// second. The fast path never has to wake a waiter, so leave() is a plain store, and the pair costs one
// locked instruction instead of two.
class FastPathMutex {
 public:
  void lock() {
    mutex_.lock();
    wanted_.store(true, std::memory_order_relaxed);
    // This thread may have preempted the one in the fast path. A real-time thread's yield does not give the
    // core back, so after some attempts it sleeps.
    for (int attempt = 0; taken_.exchange(true, std::memory_order_acquire); ++attempt)
      attempt < 100 ? std::this_thread::yield() : std::this_thread::sleep_for(std::chrono::microseconds(1));
  }
  void unlock() {
    wanted_.store(false, std::memory_order_relaxed);
    leave();
    mutex_.unlock();
  }

  // try_enter() fails while a thread wants lock(). The code between it and leave() must not wait or throw.
  bool try_enter() {
    return !wanted_.load(std::memory_order_relaxed) && !taken_.exchange(true, std::memory_order_acquire);
  }
  void leave() { taken_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> wanted_{false};
  std::atomic<bool> taken_{false};
  std::mutex mutex_;
};

}  // namespace fairlane::detail
