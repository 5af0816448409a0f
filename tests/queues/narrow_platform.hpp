#pragma once

namespace fairlane::queues::harness {

// Gives a ring positions of a type so small that they roll over within a test.
template <class P, class Unsigned>
struct Narrow : P {
  using Counter = Unsigned;
};

}  // namespace fairlane::queues::harness
