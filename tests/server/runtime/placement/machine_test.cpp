// Binding on the machine that runs the tests, checked against the kernel's own answers.
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/mempolicy.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <iostream>
#include <thread>

#include "server/runtime/placement/binding.hpp"
#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/node_memory.hpp"
#include "server/runtime/placement/topology.hpp"

namespace fairlane::runtime {
namespace {

using testing::ExitedWithCode;
using testing::HasSubstr;

// Bindings and system call filters belong to a thread, and end with it.
void on_new_thread(const std::function<void()>& body) { std::thread(body).join(); }

// Makes a system call of this thread do nothing and return `error`, as container runtimes and sandboxes do.
bool intercept(std::uint32_t system_call, std::uint32_t error) {
  std::array<sock_filter, 4> filter{{{BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
                                     {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, system_call},
                                     {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | error},
                                     {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW}}};
  const sock_fprog program{filter.size(), filter.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

// The nodes in the memory policy of an address, or of this thread; nothing if the kernel will not tell.
std::optional<std::vector<int>> policy_nodes(void* address = nullptr) {
  constexpr int max_nodes = 1024;
  std::array<std::uint64_t, max_nodes / 64> mask{};
  if (syscall(SYS_get_mempolicy, nullptr, mask.data(), max_nodes, address, address ? MPOL_F_ADDR : 0) != 0)
    return {};
  std::vector<int> nodes;
  for (int node = 0; node < max_nodes; ++node) {
    if ((mask[node / 64] >> node % 64 & 1) != 0) nodes.push_back(node);
  }
  return nodes;
}

Place first_shard() { return Topology::this_machine().plan(0, 0).shards.front(); }

// The last CPU, so that nothing passes by assuming that CPUs start at 0.
Place one_cpu() { return {first_shard().numa_node, std::to_string(cpus_of_this_thread().back())}; }

TEST(Binding, ReportsWhatTheKernelDid) {
  on_new_thread([] {
    const Place place = one_cpu();
    const Binding binding = bind_this_thread(place);
    EXPECT_TRUE(binding.pinned);
    EXPECT_EQ(binding.cpus, place.cpus);
    EXPECT_EQ(std::to_string(sched_getcpu()), place.cpus);
    EXPECT_EQ(binding.memory_bound, policy_nodes() == std::vector{place.numa_node});
    EXPECT_EQ(binding.why_not.empty(), binding.memory_bound);
  });
}

TEST(Binding, APlaceThatDoesNotExistLeavesTheThreadAsItWas) {
  on_new_thread([] {
    const std::string before = format_cpu_list(cpus_of_this_thread());
    for (const char* cpus : {"16000", "", "all", "0-"}) {
      const Binding binding = bind_this_thread({0, cpus});
      EXPECT_FALSE(binding.pinned || binding.memory_bound || binding.why_not.empty()) << cpus;
      EXPECT_EQ(binding.cpus, before);
    }
    EXPECT_EQ(
        describe(bind_this_thread({999, before})),
        "pinned to CPUs " + before + ", memory not bound (node 999 has no memory that the process may use)");
  });
}

TEST(Binding, ARefusalOfCpuBindingIsReported) {
  on_new_thread([] {
    ASSERT_TRUE(intercept(SYS_sched_setaffinity, EPERM));
    const Binding binding = bind_this_thread(one_cpu());
    EXPECT_FALSE(binding.pinned);
    EXPECT_EQ(binding.why_not, "CPU binding was refused: Operation not permitted");
  });
}

TEST(Binding, ARefusalOfMemoryBindingLeavesTheThreadPinned) {
  on_new_thread([] {
    ASSERT_TRUE(intercept(SYS_set_mempolicy, EPERM) && intercept(SYS_get_mempolicy, EPERM));
    const Binding binding = bind_this_thread(first_shard());
    EXPECT_TRUE(binding.pinned);
    EXPECT_FALSE(binding.memory_bound);
    EXPECT_THAT(describe(Topology::this_machine().plan(0, 0)), HasSubstr("memory binding was refused"));
  });
}

TEST(Binding, ACallThatSucceedsAndDoesNothingIsNotBelieved) {
  on_new_thread([] {
    ASSERT_TRUE(intercept(SYS_set_mempolicy, 0));
    EXPECT_FALSE(bind_this_thread(first_shard()).memory_bound);
  });
  on_new_thread([] {
    ASSERT_TRUE(intercept(SYS_sched_setaffinity, 0));
    EXPECT_EQ(bind_this_thread(one_cpu()).pinned, cpus_of_this_thread().size() == 1);
  });
}

TEST(Topology, StaysInsideTheAffinityMask) {
  on_new_thread([] {
    const Place place = one_cpu();
    const bool narrows = cpus_of_this_thread().size() > 1;
    ASSERT_TRUE(bind_this_thread(place).pinned);
    const Plan plan = Topology::this_machine().plan(3, 0);
    EXPECT_EQ(plan.usable_cpus, 1);
    EXPECT_THAT(plan.shards, testing::Each(testing::Field(&Place::cpus, place.cpus)));
    EXPECT_TRUE(!narrows || plan.resources.affinity == place.cpus);
  });
}

TEST(Topology, UsableMemoryIsNoMoreThanTheMachineHas) {
  const std::uint64_t physical = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
  EXPECT_EQ(usable_memory(), Topology::this_machine().resources().memory_limit.value_or(physical));
}

// The topology and the arenas are made once in a process, so these tests start another.
class FreshProcess : public testing::Test {
  void SetUp() override { GTEST_FLAG_SET(death_test_style, "threadsafe"); }
};

[[noreturn]] void bind_on_a_synthetic_machine(const char* hwloc_vouches) {
  setenv("HWLOC_SYNTHETIC", "numa:2 pu:2", 1);
  setenv("HWLOC_THISSYSTEM", hwloc_vouches, 1);
  std::cerr << describe(bind_this_thread({0, "0-1"}));
  _exit(NodeMemory(0).bound() || first_shard() != Place{0, "0-1", true} ? 1 : 0);
}

TEST_F(FreshProcess, ASyntheticMachineIsNeverReportedAsPinned) {
  EXPECT_EXIT(bind_on_a_synthetic_machine("0"), ExitedWithCode(0), "not pinned.*synthetic");
  EXPECT_EXIT(bind_on_a_synthetic_machine("1"), ExitedWithCode(0), "not pinned.*synthetic");
}

[[noreturn]] void allocate_where_binding_is_refused() {
  if (!intercept(SYS_mbind, EPERM)) _exit(2);
  const NodeMemory memory(first_shard().numa_node, 0, NodeMemory::Use::always);
  _exit(!memory.bound() && memory.allocate(100) != nullptr ? 0 : 1);
}

TEST_F(FreshProcess, NodeMemoryFallsBackToMallocWhereBindingIsRefused) {
  EXPECT_EXIT(allocate_where_binding_is_refused(), ExitedWithCode(0), "");
}

TEST(NodeMemory, OfANodeThatDoesNotExistIsPlainMalloc) {
  EXPECT_FALSE(NodeMemory(999, 0, NodeMemory::Use::always).bound());
  EXPECT_FALSE(NodeMemory(-1, 0, NodeMemory::Use::always).bound());
}

TEST(NodeMemory, ComesFromItsNodeAndMayBeFreedByAnyThreadAfterTheHandleIsGone) {
  const Place place = first_shard();
  std::array<std::vector<void*>, 4> blocks;
  std::vector<std::thread> threads;
  threads.reserve(blocks.size());
  for (std::vector<void*>& own : blocks) {
    threads.emplace_back([&] {
      const NodeMemory memory(place.numa_node, 0, NodeMemory::Use::always);
      for (std::size_t size = 0; size < 20U << 20; size = 3 * size + 1) {
        // Leaves a block of the same size in this thread's cache, which must not be handed out.
        void* volatile cached = std::malloc(size);
        std::free(cached);
        void* block = own.emplace_back(memory.allocate(size));
        ASSERT_NE(block, nullptr);
        std::memset(block, 1, std::min<std::size_t>(size, 4096));
        EXPECT_TRUE(!memory.bound() || policy_nodes(block) == std::vector{place.numa_node}) << size;
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  for (const std::vector<void*>& own : blocks) {
    for (void* block : own) std::free(block);
  }
}

#ifdef FAIRLANE_JEMALLOC
TEST(NodeMemory, IsAnArenaWhereverMemoryCanBeBound) {
  on_new_thread([] {
    const Place place = first_shard();
    const bool is_arena = NodeMemory(place.numa_node, 0, NodeMemory::Use::always).bound();
    const bool one_node = Topology::this_machine().resources().nodes.size() == 1;
    EXPECT_FALSE(one_node && NodeMemory(place.numa_node).bound());
    EXPECT_EQ(is_arena, bind_this_thread(place).memory_bound);
  });
}
#endif

}  // namespace
}  // namespace fairlane::runtime
