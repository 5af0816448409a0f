// Divides what the process may use among its threads.
#include <algorithm>
#include <cmath>
#include <tuple>

#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/topology.hpp"

namespace fairlane::runtime {
namespace {

// A transport thread does several times a shard's work for each message.
constexpr unsigned cpus_per_shard = 4;

// A node with CPUs, and the threads that it has been given so far.
struct Site {
  const Node* node;
  unsigned shards = 0;
  unsigned transports = 0;

  double load() const { return (shards + transports) / static_cast<double>(node->cpus.size()); }
};

// The next thread goes to the site with the lowest rank. Above all, no site gets more threads than it has
// CPUs while another has CPUs to spare.

// A shard keeps its queues' messages, so it wants memory nearby.
auto rank_for_shard(const Site& site) {
  return std::tuple(std::floor(site.load()), site.node->memory == 0, site.load(),
                    -std::ssize(site.node->cpus));
}

// A transport thread hands every message to a shard, so it wants one nearby.
auto rank_for_transport(const Site& site) {
  return std::tuple(std::floor(site.load()), site.shards == 0, site.load());
}

template <typename Rank>
Site& best(std::vector<Site>& sites, Rank rank) {
  return *std::min_element(sites.begin(), sites.end(),
                           [&](const Site& a, const Site& b) { return rank(a) < rank(b); });
}

unsigned usable_cpus(const Resources& resources) {
  double cpus = 0;
  for (const Node& node : resources.nodes) cpus += static_cast<double>(node.cpus.size());
  // Rounding a quota down would leave part of it unused.
  return static_cast<unsigned>(std::min(cpus, std::ceil(resources.cpu_quota.value_or(cpus))));
}

unsigned default_shards(unsigned cpus, const std::vector<Site>& sites) {
  const auto with_memory = static_cast<unsigned>(
      std::count_if(sites.begin(), sites.end(), [](const Site& site) { return site.node->memory > 0; }));
  // Every node gets a shard, if each of them can have a transport thread too.
  return std::max({1U, (cpus + 1) / cpus_per_shard, std::min(with_memory, cpus / 2)});
}

}  // namespace

Plan Topology::plan(unsigned shards, unsigned transport_threads) const {
  Plan plan{.usable_cpus = usable_cpus(resources_), .resources = resources_};
  std::vector<Site> sites;
  for (const Node& node : resources_.nodes) {
    if (!node.cpus.empty()) sites.push_back({&node});
  }
  if (shards == 0) shards = default_shards(plan.usable_cpus, sites);
  if (transport_threads == 0) transport_threads = plan.usable_cpus > shards ? plan.usable_cpus - shards : 1;

  const auto place = [&](const Site& site) {
    return Place{site.node->id, format_cpu_list(site.node->cpus), resources_.synthetic};
  };
  while (plan.shards.size() < shards) {
    Site& site = best(sites, rank_for_shard);
    ++site.shards;
    plan.shards.push_back(place(site));
  }
  while (plan.transports.size() < transport_threads) {
    Site& site = best(sites, rank_for_transport);
    ++site.transports;
    plan.transports.push_back(place(site));
  }
  return plan;
}

}  // namespace fairlane::runtime
