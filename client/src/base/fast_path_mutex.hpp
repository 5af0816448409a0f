#pragma once

#include <atomic>
#include <chrono>
#include <mutex>
#include <thread>

namespace fairlane::detail {

// A mutex with a second way in, for a few instructions that run millions of times a second. That way has
// nobody to wake, so leaving is a plain store, and the whole takes one locked instruction, not two.
class FastPathMutex {
 public:
  void lock() {
    mutex_.lock();
    wanted_.store(true, std::memory_order_relaxed);
    // The thread inside may have lost its core to this one, and a real-time thread's yield does not return
    // it.
    for (int attempt = 0; taken_.exchange(true, std::memory_order_acquire); ++attempt)
      attempt < 100 ? std::this_thread::yield() : std::this_thread::sleep_for(std::chrono::microseconds(1));
  }
  void unlock() {
    wanted_.store(false, std::memory_order_relaxed);
    leave();
    mutex_.unlock();
  }

  // Gives way to lock(). Nothing between these two may wait or throw.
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
