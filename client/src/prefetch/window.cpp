#include "client/src/prefetch/window.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

constexpr Duration work_in_window = 4ms;
// Each round trip may multiply the window by this.
constexpr double growth = 8;
constexpr Duration max_slow_client_memory = 10s;

double seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

}  // namespace

Window::Window(std::uint32_t max_messages, std::size_t max_bytes)
    : max_messages_(std::max(max_messages, 1U)), max_bytes_(static_cast<double>(max_bytes)) {}

void Window::received(std::uint64_t messages, std::size_t bytes) {
  if (messages == 0) return;
  recent_messages_ = recent_messages_ / 2 + static_cast<double>(messages);
  recent_bytes_ = recent_bytes_ / 2 + static_cast<double>(bytes);
}

void Window::worked(std::uint64_t handled, Duration elapsed, std::uint64_t waiting, Duration round_trip,
                    std::size_t client) {
  const double sample = seconds(std::max(elapsed, Duration(1))) / static_cast<double>(handled);
  // One slow sample may mean that the thread was preempted. Two in a row mean that the handler is slow.
  const double cost = previous_cost_ < 0 ? sample : std::min(sample, previous_cost_);
  previous_cost_ = sample;

  double wanted = std::ceil(seconds(work_in_window + 2 * round_trip) / cost);
  // With a window of one the handler idles for each round trip, which only a far slower handler can afford.
  if (20 * seconds(round_trip) > cost) wanted = std::max(wanted, 2.0);
  // The broker divides the messages in flight among clients. That divides worker time only if no message
  // waits here.
  if (mixes_speeds(client, sample, elapsed)) wanted = 1 + std::floor(seconds(round_trip) / cost);
  if (recent_bytes_ > 0) wanted = std::min(wanted, max_bytes_ * recent_messages_ / recent_bytes_);
  wanted_ = static_cast<std::uint32_t>(std::clamp(wanted, 1.0, max_messages_));
  // A window that is not being used has no reason to grow.
  wanted = std::min(wanted, std::max<double>(size_, growth * static_cast<double>(handled + waiting)));
  handled_ += handled;
  wanted = std::min(wanted, static_cast<double>(std::max(handled_, handled_before_)));
  size_ = static_cast<std::uint32_t>(std::clamp(wanted, 1.0, max_messages_));
}

void Window::released() {
  handled_before_ = std::exchange(handled_, 0);
  size_ = static_cast<std::uint32_t>(std::clamp<std::uint64_t>(handled_before_, 1, size_));
}

bool Window::mixes_speeds(std::size_t client, double cost, Duration elapsed) {
  if (cost > seconds(work_in_window)) {
    // As above, it takes two slow samples.
    const bool is_slow = std::exchange(slow_candidate_, client) == client || slow_client_ == client;
    const Duration memory = std::min(50 * elapsed, max_slow_client_memory);
    if (is_slow && memory > slow_client_memory_) {
      slow_client_ = client;
      slow_client_memory_ = memory;
    }
  } else {
    if (slow_candidate_ == client) slow_candidate_.reset();
    if (slow_client_ == client) slow_client_.reset();
    slow_client_memory_ =
        slow_client_ ? slow_client_memory_ - std::min(slow_client_memory_, elapsed) : Duration();
  }
  const bool after_other = std::exchange(previous_client_, client) != client;
  return (slow_client_ != client || after_other) && slow_client_memory_ > Duration::zero();
}

}  // namespace fairlane::detail
