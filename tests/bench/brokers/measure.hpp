#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {

struct Workload {
  std::size_t size = 100;
  double seconds = 3;
  double trial_seconds = 0.5;
  double idle_seconds = 3;
  int rounds = 5;
};

// One run, from the first publish until the server has applied the last ack.
struct Sample {
  std::uint64_t messages = 0;
  double messages_per_second = 0;
  // For each message.
  double server_cpu_ns = 0;
  double client_cpu_ns = 0;
};

struct Series {
  System system;
  Setting setting;
  std::vector<Sample> samples;
};

struct IdleUse {
  double cpu_percent = 0;
  std::uint64_t resident_bytes = 0;
};

struct Results {
  // Fairlane comes first.
  std::vector<Series> series;
  IdleUse idle;
};

// Prints its progress to standard error. Throws if a system fails, or loses, repeats or reorders a message.
Results measure(const Workload& workload);

}  // namespace fairlane::bench
