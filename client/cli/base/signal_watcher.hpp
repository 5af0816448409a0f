#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

namespace fairlane::cli {

// A thread that handles SIGINT and SIGTERM during a long command. It calls `tick` on each signal, and ten
// times a second.
class SignalWatcher {
 public:
  // Must come before any thread is started, or that thread would die of the signals.
  static void block_signals();

  explicit SignalWatcher(std::function<void(const SignalWatcher&)> tick);
  ~SignalWatcher();
  SignalWatcher(const SignalWatcher&) = delete;
  SignalWatcher& operator=(const SignalWatcher&) = delete;

  // The first signal that came, or 0.
  int signal() const { return signal_; }
  // For `tick` only.
  bool signalled_for(std::chrono::milliseconds time) const;
  bool signalled_again() const { return signalled_again_; }

 private:
  void run();

  const std::function<void(const SignalWatcher&)> tick_;
  std::atomic<int> signal_ = 0;
  std::atomic<bool> done_ = false;
  std::chrono::steady_clock::time_point signalled_at_;
  bool signalled_again_ = false;
  std::thread thread_;
};

}  // namespace fairlane::cli
