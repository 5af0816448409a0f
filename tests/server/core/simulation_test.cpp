// A failure names its seed; FAIRLANE_SIMULATION_SEEDS sets how many are played.
#include <gmock/gmock.h>

#include "tests/server/core/simulation.hpp"

namespace fairlane::testing {
namespace {

using model::Ordering;

// The first violation, or nothing.
std::string play(std::uint64_t seeds, Ordering real, Ordering modelled, const Fault& fault = nullptr) {
  for (std::uint64_t seed = 1; seed <= seeds; ++seed) {
    try {
      Simulation(seed, real, modelled, fault).run(500);
    } catch (const Violation& violation) {
      return "seed " + std::to_string(seed) + ": " + violation.what();
    }
  }
  return "";
}

std::uint64_t seeds() {
  const char* wanted = std::getenv("FAIRLANE_SIMULATION_SEEDS");
  return wanted == nullptr ? 60 : std::stoull(wanted);
}

TEST(Simulation, PerSourceQueueKeepsItsPromises) {
  EXPECT_EQ(play(seeds(), Ordering::per_source, Ordering::per_source), "");
}

TEST(Simulation, FifoQueueKeepsItsPromises) { EXPECT_EQ(play(seeds(), Ordering::fifo, Ordering::fifo), ""); }

TEST(Simulation, RelaxedQueueKeepsItsPromises) {
  EXPECT_EQ(play(seeds(), Ordering::relaxed, Ordering::relaxed), "");
}

TEST(Simulation, ModelRejectsTheOtherOrdering) {
  EXPECT_NE(play(5, Ordering::fifo, Ordering::per_source), "");
  EXPECT_NE(play(5, Ordering::per_source, Ordering::fifo), "");
}

TEST(Simulation, ModelCatchesPlantedFaults) {
  const auto verdict = [](const Fault& fault) {
    return play(5, Ordering::per_source, Ordering::per_source, fault);
  };
  EXPECT_NE(verdict([](Model::Seen& seen) { return seen.id != 20; }), "") << "a lost message";
  EXPECT_NE(verdict([](Model::Seen& seen) {
              seen.id += seen.id == 20 ? 1 : 0;
              return true;
            }),
            "")
      << "a message that overtakes another";
  EXPECT_THAT(verdict([](Model::Seen& seen) {
                seen.failures = 0;
                return true;
              }),
              ::testing::HasSubstr("attempt"));
  EXPECT_THAT(verdict([](Model::Seen& seen) {
                if (seen.id == 20) seen.payload += '!';
                return true;
              }),
              ::testing::HasSubstr("changed"));
}

}  // namespace
}  // namespace fairlane::testing
