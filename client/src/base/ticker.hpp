#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

namespace fairlane::detail {

// Calls a function on a thread of its own: every 2 ms while there is a hurry, else a few times a second.
class Ticker {
 public:
  // `tick` returns whether it is in a hurry to be called again.
  explicit Ticker(std::function<bool()> tick);
  ~Ticker();
  Ticker(const Ticker&) = delete;
  Ticker& operator=(const Ticker&) = delete;

  // Makes a tick begin within 2 ms. It costs a system call only after a rest.
  void hurry();

 private:
  void run();

  const std::function<bool()> tick_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool hurried_ = false;
  bool resting_ = false;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace fairlane::detail
