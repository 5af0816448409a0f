// One measurement, as run.py asks for it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

namespace fairlane::bench {

// Where a system keeps its messages.
enum class Medium { memory, disk };

struct Pacing {
  static constexpr std::uint64_t no_window = UINT64_MAX;

  // The producer sends `batch` messages at a time, and is at most `window` messages ahead of the consumer.
  std::uint64_t batch = 1;
  std::uint64_t window = no_window;
  // Messages a second, each sent when it is due. Zero means as many as possible.
  double rate = 0;
  // Where in their period they are due, from 0 to 1. The clock is the same for all processes.
  double phase = 0;
};

struct Run {
  std::string kind;
  std::string system;
  // Such as "push" or "pull", where a system can be used in several ways.
  std::string mode;
  // Empty for a single broker. In a cluster of three: "direct", "forwarded" or "partitioned".
  std::string route;
  Medium medium = Medium::memory;
  std::size_t size = 100;
  double seconds = 1;
  Pacing pacing;
  std::uint32_t producers = 1;
  std::uint32_t consumers = 1;
  // Of each producer, which takes them in turn.
  std::uint32_t sources = 1;
  // Of a backlog.
  std::uint64_t messages = 0;

  // The servers' programs.
  std::string broker;
  std::string relay;
};

}  // namespace fairlane::bench
