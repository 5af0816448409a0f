#include "server/cluster/base/background_thread.hpp"

#include <pthread.h>

#include <utility>

namespace fairlane::cluster {

void BackgroundThread::start(const char* name, Step step) {
  thread_ = std::thread([this, name, step = std::move(step)] {
    pthread_setname_np(pthread_self(), name);
    run(step);
  });
}

void BackgroundThread::run(const Step& step) {
  std::unique_lock lock(mutex_);
  while (!stopped_) {
    woken_ = false;
    std::function<void()> job;
    if (!jobs_.empty()) {
      job = std::move(jobs_.front());
      jobs_.pop_front();
    }
    lock.unlock();
    const model::Duration pause = job ? model::Duration::zero() : step();
    if (job) std::exchange(job, nullptr)();
    lock.lock();
    changed_.wait_for(lock, pause, [&] { return woken_ || stopped_; });
  }
}

void BackgroundThread::post(std::function<void()> job) {
  const std::lock_guard lock(mutex_);
  if (stopped_) return;
  jobs_.push_back(std::move(job));
  woken_ = true;
  changed_.notify_one();
}

void BackgroundThread::wake() {
  const std::lock_guard lock(mutex_);
  woken_ = true;
  changed_.notify_one();
}

void BackgroundThread::stop() {
  std::unique_lock lock(mutex_);
  stopped_ = true;
  const auto dropped = std::exchange(jobs_, {});
  lock.unlock();
  changed_.notify_one();
  if (thread_.joinable()) thread_.join();
}

}  // namespace fairlane::cluster
