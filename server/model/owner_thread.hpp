#pragma once

#include <atomic>
#include <thread>

namespace fairlane::model {

// Remembers which thread may use an object, for FAIRLANE_CHECK(owner.is_current()).
class OwnerThread {
 public:
  void claim() { id_.store(std::this_thread::get_id(), std::memory_order_relaxed); }
  void release() { id_.store({}, std::memory_order_relaxed); }
  bool is_current() const { return id_.load(std::memory_order_relaxed) == std::this_thread::get_id(); }

 private:
  std::atomic<std::thread::id> id_;
};

}  // namespace fairlane::model
