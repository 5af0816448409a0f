#pragma once

#include <cstdint>

#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

// Parks one thread until any other wakes it. A waker takes the ticket down only after it has unparked, so if
// it freezes half way, the next waker does the whole job again.
template <Platform P>
class Sleeper {
 public:
  // Sleeps unless `last_look` returns true. A waker changes what that looks at with a seq_cst operation
  // before it calls wake(), so one of the two sees the other. May return for no reason.
  template <class Look>
  void sleep_unless(Look last_look) noexcept {
    const std::uint32_t rings = bell_.load();
    ticket_.store(++sleeps_);
    if (!last_look()) P::park(bell_, rings);
    ticket_.store(0);
  }

  bool asleep() const noexcept { return ticket_.load() != 0; }

  void wake() noexcept {
    wake_if([] { return true; });
  }

  template <class Condition>
  void wake_if(Condition due) noexcept {
    std::uint64_t ticket = ticket_.load();
    if (ticket == 0 || !due()) return;
    bell_.fetch_add(1);
    P::unpark_all(bell_);
    ticket_.compare_exchange_strong(ticket, 0);
  }

 private:
  typename P::template Atomic<std::uint64_t> ticket_{0};  // differs for each sleep
  typename P::template Atomic<std::uint32_t> bell_{0};
  std::uint64_t sleeps_ = 0;
};

}  // namespace fairlane::queues::detail
