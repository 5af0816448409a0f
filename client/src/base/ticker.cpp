#include "client/src/base/ticker.hpp"

#include <chrono>
#include <utility>

namespace fairlane::detail {

using namespace std::chrono_literals;

Ticker::Ticker(std::function<bool()> tick) : tick_(std::move(tick)), thread_([this] { run(); }) {}

Ticker::~Ticker() {
  {
    const std::lock_guard lock(mutex_);
    stopped_ = true;
  }
  changed_.notify_one();
  thread_.join();
}

void Ticker::hurry() {
  std::unique_lock lock(mutex_);
  hurried_ = true;
  if (!std::exchange(resting_, false)) return;
  lock.unlock();
  changed_.notify_one();
}

void Ticker::run() {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, 2ms, [&] { return stopped_; })) {
    const bool was_hurried = std::exchange(hurried_, false);
    lock.unlock();
    const bool again = tick_();
    lock.lock();
    if (again || was_hurried) continue;
    resting_ = true;
    changed_.wait_for(lock, 250ms, [&] { return hurried_ || stopped_; });
    resting_ = false;
  }
}

}  // namespace fairlane::detail
