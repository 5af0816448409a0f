#include "server/runtime/placement/cgroup.hpp"

#include <absl/strings/escaping.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <fstream>
#include <vector>

namespace fairlane::runtime {
namespace {

using Words = std::vector<std::string>;

Words lines_of(const std::string& path) {
  Words lines;
  std::ifstream file(path);
  for (std::string line; std::getline(file, line);) lines.push_back(line);
  return lines;
}

bool lists(const std::string& comma_separated, const std::string& word) {
  return ("," + comma_separated + ",").find("," + word + ",") != std::string::npos;
}

// mountinfo writes blanks and backslashes in paths as octal escapes.
std::string unescape(const std::string& path) {
  std::string plain;
  return absl::CUnescape(path, &plain) ? plain : path;
}

// The process's path in the version 1 hierarchy of `controller`, or in version 2 if that is empty.
std::optional<std::string> own_cgroup(const std::string& root, const std::string& controller) {
  for (const std::string& line : lines_of(root + "/proc/self/cgroup")) {
    const Words fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() == 3 && lists(fields[1], controller)) return fields[2];
  }
  return std::nullopt;
}

// The part of `cgroup` below `top`, the cgroup that a mount shows as its root.
std::optional<std::string> path_below(const std::string& top, const std::string& cgroup) {
  const std::string prefix = top == "/" ? "" : top;
  if (!(cgroup + "/").starts_with(prefix + "/")) return std::nullopt;
  std::string below = cgroup.substr(prefix.size());
  // A process outside its cgroup namespace sees a path that starts like this.
  if ((below + "/").starts_with("/../")) return std::nullopt;
  return below == "/" ? "" : below;
}

// The directories of the process's cgroup and of its ancestors, each ending in a slash.
Words directories(const std::string& root, const std::string& controller) {
  const auto cgroup = own_cgroup(root, controller);
  if (!cgroup) return {};
  Words found;
  for (const std::string& line : lines_of(root + "/proc/self/mountinfo")) {
    // ID PARENT DEVICE TOP MOUNT_POINT OPTIONS [TAG...] - TYPE SOURCE SUPER_OPTIONS
    const Words fields = absl::StrSplit(line, ' ');
    const auto dash = std::find(fields.begin(), fields.end(), "-");
    if (dash - fields.begin() < 6 || fields.end() - dash < 4) continue;
    if (controller.empty() ? dash[1] != "cgroup2" : dash[1] != "cgroup" || !lists(dash[3], controller))
      continue;
    const auto below = path_below(unescape(fields[3]), *cgroup);
    if (!below) continue;
    const std::string mount_point = root + unescape(fields[4]);
    const std::string path = *below + "/";
    for (auto slash = path.find('/'); slash != std::string::npos; slash = path.find('/', slash + 1)) {
      found.push_back(mount_point + path.substr(0, slash + 1));
    }
  }
  return found;
}

// "No limit" is spelled "max", "-1" or a number near 2^63.
std::optional<std::uint64_t> read_limit(std::istream& in) {
  std::int64_t value = 0;
  if (!(in >> value) || value <= 0 || value >= std::int64_t{1} << 62) return std::nullopt;
  return value;
}

std::optional<std::uint64_t> read_limit(const std::string& path) {
  std::ifstream file(path);
  return read_limit(file);
}

// Version 1 also tells the limit of ancestors that the mount hides.
std::optional<std::uint64_t> read_hierarchical_limit(const std::string& directory) {
  std::ifstream file(directory + "memory.stat");
  for (std::string word; file >> word;) {
    if (word == "hierarchical_memory_limit") return read_limit(file);
  }
  return std::nullopt;
}

std::optional<double> cpus(std::optional<std::uint64_t> quota, std::optional<std::uint64_t> period) {
  if (!quota || !period) return std::nullopt;
  return static_cast<double>(*quota) / static_cast<double>(*period);
}

template <typename T>
void tighten(std::optional<T>& limit, const std::optional<T>& other) {
  if (other && (!limit || *other < *limit)) limit = other;
}

}  // namespace

CgroupLimits read_cgroup_limits(const std::string& root) {
  CgroupLimits limits;
  for (const std::string& directory : directories(root, "")) {
    std::ifstream file(directory + "cpu.max");
    const auto quota = read_limit(file);
    tighten(limits.cpu_quota, cpus(quota, read_limit(file)));
    tighten(limits.memory, read_limit(directory + "memory.max"));
    // Above memory.high the kernel slows the process to a crawl.
    tighten(limits.memory, read_limit(directory + "memory.high"));
  }
  for (const std::string& directory : directories(root, "cpu")) {
    tighten(limits.cpu_quota,
            cpus(read_limit(directory + "cpu.cfs_quota_us"), read_limit(directory + "cpu.cfs_period_us")));
  }
  for (const std::string& directory : directories(root, "memory")) {
    tighten(limits.memory, read_limit(directory + "memory.limit_in_bytes"));
    tighten(limits.memory, read_hierarchical_limit(directory));
  }
  return limits;
}

}  // namespace fairlane::runtime
