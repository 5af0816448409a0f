// Plans and limits for machines that exist only as descriptions.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>
#include <numeric>
#include <random>

#include "server/runtime/placement/cgroup.hpp"
#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/topology.hpp"
#include "tests/common/scratch_directory.hpp"

namespace fairlane::runtime {
namespace {

using testing::HasSubstr;
using ThreadsByNode = std::map<int, int>;

constexpr std::uint64_t gib = 1U << 30;

Resources machine(const std::string& description) {
  return Topology::synthetic(description).value().resources();
}

Plan default_plan(const Resources& resources) { return Topology(resources).plan(0, 0); }

ThreadsByNode by_node(const std::vector<Place>& places) {
  ThreadsByNode threads;
  for (const Place& place : places) ++threads[place.numa_node];
  return threads;
}

TEST(Plan, GivesAQuarterOfTheCpusToShardsAndHasOneThreadOfEachKind) {
  const std::vector<std::array<std::size_t, 3>> cases{
      {1, 1, 1}, {2, 1, 1}, {4, 1, 3}, {8, 2, 6}, {64, 16, 48}};
  for (const auto& [cpus, shards, transports] : cases) {
    const Plan plan = default_plan(machine("pu:" + std::to_string(cpus)));
    EXPECT_EQ(plan.shards.size(), shards) << cpus;
    EXPECT_EQ(plan.transports.size(), transports) << cpus;
  }
}

TEST(Plan, SpreadsOverNodesAndKeepsSmtSiblingsTogether) {
  const Plan plan =
      default_plan(machine("numa:2 core:4 pu:2(indexes=0,8,1,9,2,10,3,11,4,12,5,13,6,14,7,15)"));
  const Place first{0, "0-3,8-11", true};
  const Place second{1, "4-7,12-15", true};
  EXPECT_EQ(plan.shards, (std::vector{first, second, first, second}));
  EXPECT_EQ(by_node(plan.transports), (ThreadsByNode{{0, 6}, {1, 6}}));
}

TEST(Plan, FillsEachOfEightNodesOfSixCoresAndGivesEachAShard) {
  const Plan plan = default_plan(machine("pack:4 numa:2 core:6 pu:1"));
  EXPECT_EQ(plan.shards.size(), 12);
  ThreadsByNode shards = by_node(plan.shards);
  ThreadsByNode transports = by_node(plan.transports);
  for (int node = 0; node < 8; ++node) {
    EXPECT_THAT(shards[node], testing::AnyOf(1, 2)) << node;
    EXPECT_EQ(shards[node] + transports[node], 6) << node;
  }
  for (const Place& place : plan.shards)
    EXPECT_EQ(place.cpus,
              std::to_string(6 * place.numa_node) + "-" + std::to_string(6 * place.numa_node + 5));
}

TEST(Plan, GivesEvenSmallNodesAShard) {
  EXPECT_EQ(by_node(default_plan(machine("numa:2 pu:2")).shards), (ThreadsByNode{{0, 1}, {1, 1}}));
}

TEST(Plan, UsesTheKernelsNodeNumbers) {
  EXPECT_EQ(by_node(default_plan(machine("numa:2(indexes=8,2) pu:4")).shards),
            (ThreadsByNode{{2, 1}, {8, 1}}));
}

TEST(Plan, PutsNoThreadOnANodeThatIsOnlyMemory) {
  const Plan plan = default_plan(machine("pack:2 [numa] [numa] pu:4"));
  EXPECT_EQ(plan.usable_cpus, 8);
  EXPECT_EQ(by_node(plan.shards), (ThreadsByNode{{0, 1}, {2, 1}}));
  EXPECT_THAT(describe(plan), HasSubstr("node 1: no usable CPUs"));
}

TEST(Plan, LeavesANodeWithoutMemoryToTransportThreads) {
  const Plan plan = default_plan({.nodes = {{0, {0, 1, 2, 3}, 0}, {1, {4, 5, 6, 7}, gib}}});
  EXPECT_EQ(by_node(plan.shards), (ThreadsByNode{{1, 2}}));
  EXPECT_EQ(by_node(plan.transports), (ThreadsByNode{{0, 4}, {1, 2}}));
}

TEST(Plan, FollowsASparseCpuset) {
  const Plan plan = default_plan({.nodes = {{0, {}, gib}, {1, {17, 19, 20, 21, 40}, gib}}});
  EXPECT_EQ(plan.shards, (std::vector{Place{1, "17,19-21,40"}}));
  EXPECT_EQ(plan.transports, std::vector(4, plan.shards[0]));
}

TEST(Plan, ShrinksToAQuotaAndThenStaysOnOneNode) {
  Resources resources = machine("numa:2 pu:32");
  resources.cpu_quota = 2.5;
  const Plan plan = default_plan(resources);
  EXPECT_EQ(by_node(plan.shards), (ThreadsByNode{{0, 1}}));
  EXPECT_EQ(by_node(plan.transports), (ThreadsByNode{{0, 2}}));
  EXPECT_THAT(describe(plan), HasSubstr("limits: CPU quota 2.5\n"));
}

TEST(Plan, HasTheCountsAskedForAndOverloadsNoNodeByDefault) {
  std::mt19937 random(1);
  for (int round = 0; round < 2000; ++round) {
    Resources resources;
    for (int id = static_cast<int>(random() % 5); id >= 0; --id) {
      std::vector<int> cpus(random() % 12 + (id == 0 ? 2 : 0));
      std::iota(cpus.begin(), cpus.end(), 100 * id);
      resources.nodes.insert(resources.nodes.begin(), {id, cpus, random() % 4 == 0 ? 0 : gib});
    }
    if (random() % 2 == 0) resources.cpu_quota = static_cast<double>(random() % 200 + 1) / 10;

    const auto shards = static_cast<unsigned>(random() % 9 + 1);
    const auto transports = static_cast<unsigned>(random() % 90 + 1);
    const Plan asked = Topology(resources).plan(shards, transports);
    ASSERT_EQ(asked.shards.size(), shards);
    ASSERT_EQ(asked.transports.size(), transports);

    Plan plan = default_plan(resources);
    ASSERT_FALSE(plan.shards.empty() || plan.transports.empty());
    std::vector<Place> all = plan.shards;
    all.insert(all.end(), plan.transports.begin(), plan.transports.end());
    ASSERT_EQ(all.size(), std::max(2U, plan.usable_cpus));
    for (const auto& [node, threads] : by_node(all)) {
      ASSERT_LE(threads, std::ssize(resources.nodes[node].cpus)) << describe(plan, false);
    }
  }
}

TEST(Plan, DescribesItself) {
  Resources resources = machine("numa:2 core:2 pu:2");
  resources.nodes[1].cpus = {};
  resources.cpuset = "0-3";
  resources.memory_limit = gib;
  EXPECT_EQ(describe(default_plan(resources)),
            "machine: 2 NUMA nodes, 4 cores, 8 CPUs (synthetic)\n"
            "limits: cpuset 0-3; memory limit 1 GiB\n"
            "plan: 1 shard and 3 transport threads for 4 usable CPUs\n"
            "node 0: CPUs 0-3, 1 GiB\n"
            "  shards: 0\n"
            "  transport threads: 0-2\n"
            "  binding: not pinned, runs on CPUs " +
                format_cpu_list(cpus_of_this_thread()) +
                ", memory not bound (the topology is synthetic)\n"
                "node 1: no usable CPUs, 1 GiB\n");
}

TEST(Topology, RefusesADescriptionThatHwlocCannotRead) {
  EXPECT_EQ(Topology::synthetic("sockets").status().message(),
            "\"sockets\" is not a synthetic hwloc topology");
}

class Cgroup : public testing::Test, protected ScratchDirectory {
 protected:
  void mount(const std::string& cgroups, const std::string& mounts) {
    write("proc/self/cgroup", cgroups);
    write("proc/self/mountinfo", "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mounts);
  }

  void expect_limits(std::optional<double> cpu_quota, std::optional<std::uint64_t> memory) {
    const CgroupLimits limits = read_cgroup_limits(path());
    EXPECT_EQ(limits.cpu_quota, cpu_quota);
    EXPECT_EQ(limits.memory, memory);
  }
};

TEST_F(Cgroup, Version2TakesTheTightestLimitOfAllAncestors) {
  mount("0::/pods/a:b/broker\n", "30 22 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n");
  write("cg/pods/cpu.max", "800000 100000\n");
  write("cg/pods/a:b/cpu.max", "75000 50000\n");
  write("cg/pods/a:b/broker/cpu.max", "max 100000\n");
  write("cg/pods/other/cpu.max", "1000 100000\n");
  write("cg/pods/memory.max", "2000\n");
  write("cg/pods/a:b/broker/memory.max", "3000\n");
  write("cg/pods/a:b/broker/memory.high", "max\n");
  expect_limits(1.5, 2000);
  write("cg/pods/a:b/broker/memory.high", "1000\n");
  expect_limits(1.5, 1000);
}

TEST_F(Cgroup, Version2InANamespaceHasItsLimitsAtTheRoot) {
  const std::string mounts = "30 22 0:26 / /c\\040g rw - cgroup2 cgroup2 rw\n";
  mount("0::/\n", mounts);
  write("c g/cpu.max", "200000 100000\n");
  expect_limits(2, std::nullopt);
  mount("0::/../outside\n", mounts);
  expect_limits(std::nullopt, std::nullopt);
}

TEST_F(Cgroup, Version1IsFoundWhereOnlyTheContainersPartIsMounted) {
  mount("5:cpuset:/elsewhere\n4:cpu,cpuacct:/docker/1/job\n3:memory:/docker/1\n0::/\n",
        "31 22 0:27 /docker/1 /cg/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n"
        "32 22 0:28 /docker/1 /cg/memory ro - cgroup cgroup rw,memory\n"
        "33 22 0:27 /docker/1/j /neighbour ro - cgroup cgroup rw,cpu,cpuacct\n");
  for (const auto& [directory, quota] : std::map<std::string, std::string>{
           {"cg/cpu,cpuacct", "50000"}, {"cg/cpu,cpuacct/job", "-1"}, {"neighbour", "1000"}}) {
    write(directory + "/cpu.cfs_quota_us", quota);
    write(directory + "/cpu.cfs_period_us", "100000");
  }
  write("cg/memory/memory.limit_in_bytes", "9223372036854771712\n");
  expect_limits(0.5, std::nullopt);
  write("cg/memory/memory.stat", "cache 1\nhierarchical_memory_limit 8192\n");
  expect_limits(0.5, 8192);
  write("cg/memory/memory.limit_in_bytes", "4096\n");
  expect_limits(0.5, 4096);
}

TEST_F(Cgroup, MissingOrGarbledFilesAreNoLimit) {
  expect_limits(std::nullopt, std::nullopt);
  mount("nonsense\n0::/\n", "- -\n\n30 22 0:26 / /cg rw - cgroup2 cgroup2 rw\n");
  write("cg/cpu.max", "100000 0\n");
  write("cg/memory.max", "");
  expect_limits(std::nullopt, std::nullopt);
}

}  // namespace
}  // namespace fairlane::runtime
