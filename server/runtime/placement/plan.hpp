// Where the broker's threads should run. Topology makes a plan; each thread then binds itself to its place.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace fairlane::runtime {

struct Place {
  // The kernel's number for the node.
  int numa_node = 0;
  // All of the node's allowed CPUs, as a list such as "0-3,8". The kernel balances among them, and it alone
  // knows which cores and SMT siblings are busy with other programs.
  std::string cpus;
  // Describes another machine than this one, so nothing can be bound to it.
  bool synthetic = false;

  bool operator==(const Place&) const = default;
};

struct Node {
  int id = 0;
  // The CPUs that the process may use, ascending. No CPU is in two nodes.
  std::vector<int> cpus;
  // Zero if the node has no memory, or none that the process may use.
  std::uint64_t memory = 0;
};

// What the process may use of a machine.
struct Resources {
  // At least one of them has a CPU.
  std::vector<Node> nodes;
  // Of the whole machine.
  unsigned cores = 0;
  unsigned cpus = 0;
  // The cpuset and the affinity mask, each only if it takes CPUs away.
  std::string cpuset;
  std::string affinity;
  // In CPUs.
  std::optional<double> cpu_quota;
  std::optional<std::uint64_t> memory_limit;
  bool synthetic = false;
};

struct Plan {
  // One place for each thread; neither is empty.
  std::vector<Place> shards;
  std::vector<Place> transports;
  // The CPUs that the process can keep busy, under its cpuset, affinity mask and quota.
  unsigned usable_cpus = 0;
  Resources resources;
};

// The lines of --print-topology: the machine, what limits the process, and each thread's place. It tries each
// binding on a thread of its own, unless `pin` is off, and tells how that went.
std::string describe(const Plan& plan, bool pin = true);

}  // namespace fairlane::runtime
