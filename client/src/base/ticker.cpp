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

void Ticker::speed_up() {
  std::unique_lock lock(mutex_);
  speed_up_requested_ = true;
  if (!std::exchange(idle_, false)) return;
  lock.unlock();
  changed_.notify_one();
}

void Ticker::run() {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, 2ms, [&] { return stopped_; })) {
    const bool was_requested = std::exchange(speed_up_requested_, false);
    lock.unlock();
    const bool again = tick_();
    lock.lock();
    if (again || was_requested) continue;
    idle_ = true;
    changed_.wait_for(lock, 250ms, [&] { return speed_up_requested_ || stopped_; });
    idle_ = false;
  }
}

}  // namespace fairlane::detail
