#pragma once

#include <cstddef>
#include <cstdint>

#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

// One thread's waits, up to the point where it should park. Spinning only delays a thread that needs this
// core, so after a few spins in vain it is tried just now and then.
template <Platform P>
class Poller {
 public:
  // Whether `done` came true before patience ran out. Each call of it counts as `loads` spins.
  template <class Done>
  bool poll(Patience patience, std::size_t loads, Done done) noexcept {
    if (done()) return true;
    if (misses_ < tolerated_misses || misses_ % waits_between_trials == 0) {
      for (std::uint64_t spins = 0; spins < patience.spins; spins += loads) {
        if (!done()) continue;
        misses_ = 0;
        return true;
      }
    }
    ++misses_;
    for (std::uint32_t yields = 0; yields < patience.yields; ++yields) {
      P::yield();
      if (done()) return true;
    }
    return false;
  }

 private:
  static constexpr std::uint32_t tolerated_misses = 3;
  static constexpr std::uint32_t waits_between_trials = 64;

  std::uint32_t misses_ = 0;  // waits since spinning last paid
};

}  // namespace fairlane::queues::detail
