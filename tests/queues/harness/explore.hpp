// Plays seeded scenarios on a subject under the deterministic scheduler and holds each run against its
// claims. The same subject, scenario and seed always give the same run.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include "tests/queues/harness/subject.hpp"

namespace fairlane::queues::harness {

struct Scenario {
  std::size_t threads = 3;
  std::size_t operations = 6;  // for each thread, which now and then also changes its handle
  std::size_t capacity = 2;    // of a bounded subject
  bool equal_values = false;
  bool alternating = false;  // each thread pushes and pops by turns, and no operation may fail
};

// Both return the first fault with its seed and history, or an empty string. They try `seeds` seeds, times
// the environment's FAIRLANE_SEED_FACTOR if that is set.
std::string explore(const Subject& subject, const Scenario& scenario, std::uint64_t seeds);

// For each seed, freezes each thread at each of its steps in turn; the others must finish without it.
std::string explore_freezes(const Subject& subject, const Scenario& scenario, std::uint64_t seeds);

// Freezes the subject's helper number `helper` at each of its steps: once until the workers have finished,
// which they must, and once for a while, so that it wakes up among them with all that it knew out of date.
std::string explore_helper_freezes(const Subject& subject, const Scenario& scenario, std::size_t helper,
                                   std::uint64_t seeds);

// `seeds` times FAIRLANE_SEED_FACTOR, for tests that play scenarios of their own.
std::uint64_t scaled(std::uint64_t seeds);

}  // namespace fairlane::queues::harness
