#pragma once

#include <absl/status/statusor.h>

#include <cstdint>
#include <string>
#include <utility>

#include "server/runtime/placement/plan.hpp"

namespace fairlane::runtime {

// A snapshot of what the process may use. Immutable, so any thread may read it.
class Topology {
 public:
  // Never fails: a machine that hwloc cannot read counts as one node. Call it before threads bind themselves,
  // as their masks and memory policies count as the limits of the process.
  static Topology this_machine();
  // From one of hwloc's synthetic descriptions, such as "numa:2 core:4 pu:2".
  static absl::StatusOr<Topology> synthetic(const std::string& description);

  explicit Topology(Resources resources) : resources_(std::move(resources)) {}

  const Resources& resources() const { return resources_; }

  // A count of zero is sized to the usable CPUs: about a quarter go to shards, the rest to transport threads.
  Plan plan(unsigned shards, unsigned transport_threads) const;

 private:
  Resources resources_;
};

// The lower of physical memory and the cgroup's limit.
std::uint64_t usable_memory();

}  // namespace fairlane::runtime
