#include "server/net/connection_monitor.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <optional>
#include <utility>

#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::net {
namespace {

using namespace std::chrono_literals;

// A measurement costs a few system calls for each connection, and reading the size of the process costs one
// in all. So the monitor polls the size often, and measures early only if the process has grown.
constexpr auto poll_interval = 20ms;
constexpr auto measure_interval = 500ms;
constexpr std::uint64_t significant_growth = 4 << 20;

constexpr auto throttle_interval = 10ms;
// The throttle's thread sleeps until the next input only after a long silence, so that ordinary requests
// never have to wake it.
constexpr auto throttle_idle_time = 1s;

// The resident size of this process.
class ResidentSize {
 public:
  ResidentSize() = default;
  ResidentSize(const ResidentSize&) = delete;
  ResidentSize& operator=(const ResidentSize&) = delete;
  ~ResidentSize() { close(file_); }

  // Returns nothing if /proc is not mounted.
  std::optional<std::uint64_t> read() const {
    std::array<char, 64> text{};
    if (pread(file_, text.data(), text.size() - 1, 0) <= 0) return std::nullopt;
    char* second = nullptr;
    static_cast<void>(std::strtoull(text.data(), &second, 10));
    return std::strtoull(second, nullptr, 10) * sysconf(_SC_PAGESIZE);
  }

 private:
  const int file_ = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
};

model::Duration thread_cpu_time() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

// Decides when to measure the connections, and when to return free pages to the kernel.
class MemoryPoller {
 public:
  MemoryPoller(Connections& connections, std::function<void()> end_calls)
      : connections_(connections), end_calls_(std::move(end_calls)) {}

  void poll(bool any_input_paused) {
    const model::Time now = std::chrono::steady_clock::now();
    const std::optional<std::uint64_t> known_size = resident_.read();
    connections_.disconnect_due(now, known_size.value_or(0));
    // If the size is unknown it bounds no estimate, and every poll measures.
    const std::uint64_t resident = known_size.value_or(INT64_MAX);
    smallest_resident_ = std::min(smallest_resident_, resident);
    const bool urgent = !known_size || any_input_paused ||
                        resident >= smallest_resident_ + significant_growth || connections_.short_of_memory();
    // Measuring may take a quarter of a processor when it is urgent, and otherwise a hundredth.
    const model::Duration interval =
        urgent ? 4 * measuring_took_ : std::max<model::Duration>(measure_interval, 100 * measuring_took_);
    if (now >= measured_at_ + interval) {
      const model::Duration cpu_before = thread_cpu_time();
      if (connections_.measure(now, resident)) end_calls_();
      measured_at_ = now;
      measuring_took_ = thread_cpu_time() - cpu_before;
      smallest_resident_ = resident;
    }
    if (known_size) trim(resident);
  }

 private:
  // During a flood, pages that have been freed and not yet reused can make up a third of the process.
  void trim(std::uint64_t resident) {
    trimmed_to_ = std::min(trimmed_to_, resident);
    if (resident <= std::max(connections_.max_total_bytes(), trimmed_to_ + significant_growth)) return;
    runtime::release_free_pages();
    trimmed_to_ = resident_.read().value_or(resident);
    smallest_resident_ = std::min(smallest_resident_, trimmed_to_);
  }

  Connections& connections_;
  const std::function<void()> end_calls_;
  ResidentSize resident_;
  // The smallest size since the last measurement.
  std::uint64_t smallest_resident_ = 0;
  std::uint64_t trimmed_to_ = 0;
  model::Time measured_at_;
  model::Duration measuring_took_{};
};

}  // namespace

ConnectionMonitor::ConnectionMonitor(Connections& connections, std::function<void()> end_calls)
    : connections_(connections),
      end_calls_(std::move(end_calls)),
      throttle_(connections),
      measuring_thread_([this] { run_measurements(); }),
      throttle_thread_([this] { run_throttle(); }) {}

ConnectionMonitor::~ConnectionMonitor() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_one();
  throttle_.interrupt();
  measuring_thread_.join();
  throttle_thread_.join();
}

void ConnectionMonitor::add(const ConnectionRef& connection) {
  throttle_.add(connection);
  const std::lock_guard lock(mutex_);
  if (!std::exchange(has_connections_, true)) changed_.notify_one();
}

void ConnectionMonitor::run_measurements() {
  pthread_setname_np(pthread_self(), "fl-monitor");
  MemoryPoller poller(connections_, end_calls_);
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    changed_.wait(lock, [&] { return has_connections_ || stopping_; });
    while (!stopping_ && !connections_.empty()) {
      lock.unlock();
      poller.poll(throttle_.any_paused());
      lock.lock();
      changed_.wait_for(lock, poll_interval, [&] { return stopping_.load(); });
    }
    has_connections_ = false;
  }
}

void ConnectionMonitor::run_throttle() {
  pthread_setname_np(pthread_self(), "fl-throttle");
  const ResidentSize resident;
  while (!stopping_) {
    throttle_.wait_for_input();
    for (auto idle = 0ms; idle < throttle_idle_time && !stopping_;) {
      idle = throttle_.check(resident.read().value_or(0)) ? 0ms : idle + throttle_interval;
      std::this_thread::sleep_for(throttle_interval);
    }
  }
}

}  // namespace fairlane::net
