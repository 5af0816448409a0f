#pragma once

#include <cstdint>
#include <type_traits>

namespace fairlane::queues::detail {

template <class P>
struct CounterOf {
  using Type = std::uint64_t;
};

template <class P>
requires std::is_unsigned_v<typename P::Counter>
struct CounterOf<P> {
  using Type = typename P::Counter;
};

// The type of a ring's positions. A test narrows it through its Platform, so that they roll over often.
template <class P>
using Counter = typename CounterOf<P>::Type;

// How far `to` is ahead of `from`, across a rollover too. They must be less than half the range apart.
template <class Unsigned>
std::int64_t lead(Unsigned to, Unsigned from) noexcept {
  return static_cast<std::make_signed_t<Unsigned>>(to - from);
}

}  // namespace fairlane::queues::detail
