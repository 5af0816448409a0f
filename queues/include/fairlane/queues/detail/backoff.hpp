#pragma once

#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

// Paces one wait for another thread: first on the core, then by offering the core to others.
template <Platform P>
class Backoff {
 public:
  // Lets a little time pass. Returns false, at once, when the wait has grown long enough to sleep.
  [[nodiscard]] bool spin() noexcept {
    if (rounds_ == pausing_rounds + yielding_rounds) return false;
    if (rounds_++ >= pausing_rounds) {
      P::yield();
    } else if constexpr (keeps_time) {
      for (int i = 0; i < pauses; ++i) P::pause();
    }
    return true;
  }

  // For a wait that nobody will end with unpark_all.
  void spin_or_nap() noexcept {
    if (spin()) return;
    if constexpr (keeps_time) {
      P::nap();
    } else {
      P::yield();
    }
  }

 private:
  static constexpr bool keeps_time = requires {
    P::pause();
    P::nap();
  };

  // Each look takes a cache line from the thread that is waited for, so looks are about a microsecond apart.
  static constexpr int pauses = 48;
  static constexpr int pausing_rounds = keeps_time ? 2 : 0;
  static constexpr int yielding_rounds = keeps_time ? 16 : 1;

  int rounds_ = 0;
};

}  // namespace fairlane::queues::detail
