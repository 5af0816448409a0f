#include <unistd.h>

#include <chrono>
#include <ctime>
#include <fstream>

#include "server/metrics/snapshot.hpp"

namespace fairlane::metrics {
namespace {

const auto process_start = std::chrono::system_clock::now();

}  // namespace

ProcessUsage ProcessUsage::read() {
  timespec cpu{};
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &cpu);
  std::uint64_t virtual_pages = 0;
  std::uint64_t resident_pages = 0;
  std::ifstream("/proc/self/statm") >> virtual_pages >> resident_pages;
  const auto page = static_cast<std::uint64_t>(sysconf(_SC_PAGESIZE));
  return {.cpu_seconds = static_cast<double>(cpu.tv_sec) + static_cast<double>(cpu.tv_nsec) / 1e9,
          .resident_bytes = resident_pages * page,
          .virtual_bytes = virtual_pages * page,
          .start_seconds = std::chrono::duration<double>(process_start.time_since_epoch()).count()};
}

}  // namespace fairlane::metrics
