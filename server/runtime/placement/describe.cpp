// The text of --print-topology.
#include <fmt/core.h>

#include <thread>

#include "common/units.hpp"
#include "server/runtime/placement/binding.hpp"
#include "server/runtime/placement/cpu_list.hpp"
#include "server/runtime/placement/plan.hpp"

namespace fairlane::runtime {
namespace {

std::string count(std::size_t number, std::string_view noun) {
  return fmt::format("{} {}{}", number, noun, number == 1 ? "" : "s");
}

std::string describe_limits(const Resources& resources) {
  std::string limits;
  const auto add = [&](const std::string& limit) { limits += (limits.empty() ? "" : "; ") + limit; };
  if (!resources.cpuset.empty()) add("cpuset " + resources.cpuset);
  if (!resources.affinity.empty()) add("affinity mask " + resources.affinity);
  if (resources.cpu_quota) add(fmt::format("CPU quota {:g}", *resources.cpu_quota));
  if (resources.memory_limit) add("memory limit " + format_size(*resources.memory_limit));
  return limits.empty() ? "none" : limits;
}

// The indexes of the threads that are planned for `node`.
std::vector<int> threads_on(const Node& node, const std::vector<Place>& places) {
  std::vector<int> threads;
  for (std::size_t i = 0; i < places.size(); ++i) {
    if (places[i].numa_node == node.id) threads.push_back(static_cast<int>(i));
  }
  return threads;
}

Binding try_binding(const Place& place) {
  Binding binding;
  std::thread([&] { binding = bind_this_thread(place); }).join();
  return binding;
}

std::string describe_node(const Node& node, const Plan& plan, bool pin) {
  std::string text = fmt::format("node {}: {}, {}\n", node.id,
                                 node.cpus.empty() ? "no usable CPUs" : "CPUs " + format_cpu_list(node.cpus),
                                 node.memory == 0 ? "no usable memory" : format_size(node.memory));
  const std::vector<int> shards = threads_on(node, plan.shards);
  const std::vector<int> transports = threads_on(node, plan.transports);
  if (shards.empty() && transports.empty()) return text;
  if (!shards.empty()) text += fmt::format("  shards: {}\n", format_cpu_list(shards));
  if (!transports.empty()) text += fmt::format("  transport threads: {}\n", format_cpu_list(transports));
  const Place& place = shards.empty() ? plan.transports[transports.front()] : plan.shards[shards.front()];
  return text +
         fmt::format("  binding: {}\n", describe(pin ? try_binding(place) : leave_this_thread_unbound()));
}

}  // namespace

std::string describe(const Plan& plan, bool pin) {
  const Resources& resources = plan.resources;
  std::string text = fmt::format("machine: {}, {}, {}{}\n", count(resources.nodes.size(), "NUMA node"),
                                 count(resources.cores, "core"), count(resources.cpus, "CPU"),
                                 resources.synthetic ? " (synthetic)" : "");
  text += fmt::format("limits: {}\n", describe_limits(resources));
  text +=
      fmt::format("plan: {} and {} for {}\n", count(plan.shards.size(), "shard"),
                  count(plan.transports.size(), "transport thread"), count(plan.usable_cpus, "usable CPU"));
  for (const Node& node : resources.nodes) text += describe_node(node, plan, pin);
  return text;
}

}  // namespace fairlane::runtime
