#pragma once

#include <functional>
#include <mutex>
#include <utility>
#include <variant>
#include <vector>

#include "server/model/consuming.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

// Carries what one partition brings from the thread that it comes on to the call's loop, in order.
class EventBuffer final : public ConsumeListener {
 public:
  using Event = std::variant<OwnedDelivery, Notice>;

  // `flushed` runs on the partition's thread.
  explicit EventBuffer(std::function<void()> flushed) : flushed_(std::move(flushed)) {}

  // These two are for the loop.
  std::vector<Event> take() {
    const std::lock_guard lock(mutex_);
    return std::exchange(events_, {});
  }
  // Makes room for more. Returns whether the partition was told that there was none, and has to be resumed.
  bool reopen() {
    const std::lock_guard lock(mutex_);
    return std::exchange(bytes_, 0) >= max_bytes;
  }

 private:
  // Between two calls of reopen().
  static constexpr std::size_t max_bytes = 512 << 10;

  Flow deliver(const Delivery& delivery) override {
    const std::lock_guard lock(mutex_);
    events_.emplace_back(OwnedDelivery(delivery));
    bytes_ += delivery.size();
    return bytes_ < max_bytes ? Flow::open : Flow::full;
  }

  void notify(const Notice& notice) override {
    const std::lock_guard lock(mutex_);
    events_.emplace_back(notice);
  }

  void flush() override { flushed_(); }

  const std::function<void()> flushed_;
  std::mutex mutex_;
  std::vector<Event> events_;
  std::size_t bytes_ = 0;
};

}  // namespace fairlane::service
