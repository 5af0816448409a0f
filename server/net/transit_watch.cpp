#include "server/net/transit_watch.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <optional>
#include <utility>

#include "server/net/intake.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::net {
namespace {

using namespace std::chrono_literals;

// A sweep costs a few system calls for each connection, and a look at the process's size one in all. So the
// watch looks often, and sweeps when the process has grown.
constexpr auto look_interval = 20ms;
constexpr auto sweep_interval = 500ms;
constexpr std::uint64_t growth_for_sweep = 4 << 20;
constexpr std::uint64_t least_intake = 2 << 20;

class ResidentSize {
 public:
  ResidentSize() = default;
  ResidentSize(const ResidentSize&) = delete;
  ResidentSize& operator=(const ResidentSize&) = delete;
  ~ResidentSize() { close(file_); }

  // Nothing if /proc does not tell.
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

class Lookout {
 public:
  Lookout(Connections& connections, std::function<void()> end_calls)
      : connections_(connections), end_calls_(std::move(end_calls)) {}

  void look() {
    Connections& connections = connections_;
    const model::Time now = std::chrono::steady_clock::now();
    const std::optional<std::uint64_t> measured = resident_.read();
    connections.disconnect_due(now, measured.value_or(0));
    // A size that is not known limits no estimate, and makes every look a sweep.
    const std::uint64_t resident = measured.value_or(INT64_MAX);
    smallest_resident_ = std::min(smallest_resident_, resident);
    const bool urgent =
        !measured || resident >= smallest_resident_ + growth_for_sweep || connections.short_of_memory();
    if (now >= swept_at_ + (urgent ? 4 * sweep_took_
                                   : std::max<model::Duration>(sweep_interval, 100 * sweep_took_))) {
      const model::Duration cpu_before = cpu_time();
      if (connections.sweep(now, resident)) end_calls_();
      swept_at_ = now;
      sweep_took_ = cpu_time() - cpu_before;
      smallest_resident_ = resident;
    }
    if (!measured) return intake::allow(intake::unlimited);
    const std::uint64_t room = model::less(connections.ceiling_bytes(), trim(resident));
    intake::allow(static_cast<std::int64_t>(std::max(room, least_intake)));
  }

 private:
  // Floods free and allocate so fast that the pages in between can be a third of the process.
  std::uint64_t trim(std::uint64_t resident) {
    trimmed_to_ = std::min(trimmed_to_, resident);
    if (resident <= std::max(connections_.max_total_bytes(), trimmed_to_ + growth_for_sweep)) return resident;
    runtime::release_free_pages();
    trimmed_to_ = resident_.read().value_or(resident);
    smallest_resident_ = std::min(smallest_resident_, trimmed_to_);
    return trimmed_to_;
  }

  static model::Duration cpu_time() {
    timespec time{};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  }

  Connections& connections_;
  const std::function<void()> end_calls_;
  ResidentSize resident_;
  // Since the last sweep.
  std::uint64_t smallest_resident_ = 0;
  std::uint64_t trimmed_to_ = 0;
  model::Time swept_at_;
  model::Duration sweep_took_{};
};

}  // namespace

TransitWatch::TransitWatch(Connections& connections, std::function<void()> end_calls)
    : thread_([this, &connections, end_calls = std::move(end_calls)] { run(connections, end_calls); }) {}

TransitWatch::~TransitWatch() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_one();
  thread_.join();
}

void TransitWatch::wake() {
  const std::lock_guard lock(mutex_);
  if (!std::exchange(wanted_, true)) changed_.notify_one();
}

void TransitWatch::run(Connections& connections, std::function<void()> end_calls) {
  pthread_setname_np(pthread_self(), "fl-watch");
  Lookout lookout(connections, std::move(end_calls));
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    changed_.wait(lock, [&] { return wanted_ || stopping_; });
    while (!stopping_ && !connections.empty()) {
      lock.unlock();
      lookout.look();
      lock.lock();
      changed_.wait_for(lock, look_interval, [&] { return stopping_; });
    }
    wanted_ = false;
    intake::allow(intake::unlimited);
  }
}

}  // namespace fairlane::net
