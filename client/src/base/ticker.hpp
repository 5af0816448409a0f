#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

namespace fairlane::detail {

// Calls a function on a thread of its own: every 2 ms while there is work for it, and otherwise a few times a
// second.
class Ticker {
 public:
  // `tick` returns whether it should be called again in 2 ms.
  explicit Ticker(std::function<bool()> tick);
  ~Ticker();
  Ticker(const Ticker&) = delete;
  Ticker& operator=(const Ticker&) = delete;

  // Makes a tick begin within 2 ms. It costs a system call only if the ticker was idle.
  void speed_up();

 private:
  void run();

  const std::function<bool()> tick_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool speed_up_requested_ = false;
  bool idle_ = false;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace fairlane::detail
