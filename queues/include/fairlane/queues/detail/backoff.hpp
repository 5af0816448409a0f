#pragma once

#include <cstddef>

#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

template <class P>
concept KeepsTime = requires {
  P::pause();
  P::nap();
};

// Keeps the core for about 20 nanoseconds a time, if the platform has such a thing as time.
template <Platform P>
void pause([[maybe_unused]] std::size_t times) noexcept {
  if constexpr (KeepsTime<P>) {
    for (; times != 0; --times) P::pause();
  }
}

// Paces one wait for another thread: first on the core, then by offering the core to others.
template <Platform P>
class Backoff {
 public:
  // Lets a little time pass. Returns false, at once, when the wait has grown long enough to sleep.
  [[nodiscard]] bool spin() noexcept {
    if (rounds_ == pausing_rounds + yielding_rounds) return false;
    if (rounds_++ >= pausing_rounds) {
      P::yield();
    } else {
      pause<P>(pauses);
    }
    return true;
  }

  // For a wait that nobody will end with unpark_all.
  void spin_or_nap() noexcept {
    if (spin()) return;
    if constexpr (KeepsTime<P>) {
      P::nap();
    } else {
      P::yield();
    }
  }

 private:
  // Each look takes a cache line from the thread that is waited for, so looks are about a microsecond apart.
  static constexpr std::size_t pauses = 48;
  static constexpr int pausing_rounds = KeepsTime<P> ? 2 : 0;
  static constexpr int yielding_rounds = KeepsTime<P> ? 16 : 1;

  int rounds_ = 0;
};

}  // namespace fairlane::queues::detail
