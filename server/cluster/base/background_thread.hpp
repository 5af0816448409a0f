#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

#include "server/cluster/base/clock.hpp"
#include "server/model/types.hpp"

namespace fairlane::cluster {

// A thread that may wait for etcd, another broker or the disk.
class BackgroundThread {
 public:
  // A step returns how long the thread sleeps before the next step, unless it is woken.
  using Step = std::function<model::Duration()>;
  static constexpr std::chrono::hours until_woken{1};

  ~BackgroundThread() { stop(); }

  void start(
      const char* name, Step step = [] { return until_woken; });
  // Jobs run in order, before the next step. stop() drops the jobs that have not run.
  void post(std::function<void()> job);
  void wake();
  void stop();

 private:
  void run(const Step& step);

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<std::function<void()>> jobs_;
  bool woken_ = false;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace fairlane::cluster
