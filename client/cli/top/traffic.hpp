// What `top` shows: the difference between two snapshots of a broker's statistics.
#pragma once

#include <fairlane/status.hpp>

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "client/cli/base/commands.hpp"

namespace fairlane::cli {

// The traffic of one client, or of all the clients in a group.
struct TrafficStats {
  // Messages a second.
  double published = 0;
  double acked = 0;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;
  double oldest_seconds = 0;
  // Messages handed out for the first time, and the sum of their waits.
  double waited = 0;
  double waited_seconds = 0;

  // Nothing if no message was handed out.
  std::optional<double> wait_seconds() const {
    return waited > 0 ? std::optional(waited_seconds / waited) : std::nullopt;
  }
};

struct ClientTraffic {
  std::string name;
  TrafficStats flow;
  double share = 0;
  double entitled = 0;
  std::uint32_t paused_publishers = 0;
};

struct GroupTraffic {
  std::string queue;
  std::string group;
  TrafficStats flow;
  std::uint32_t consumers = 0;
  std::uint64_t halted_sources = 0;
  double fairness_index = 1;
  std::vector<ClientTraffic> clients;
};

using Traffic = std::vector<GroupTraffic>;

class TrafficMeter {
 public:
  // An empty `queue` means all.
  TrafficMeter(const ConnectionOptions& connection, std::string queue);
  ~TrafficMeter();

  // Rates are since the last call, and zero for the first one and the one after a failure.
  Result<Traffic> measure();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace fairlane::cli
