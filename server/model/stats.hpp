// What the core counts. The shard owns the counters and copies them out for a scrape.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <numeric>
#include <string>
#include <string_view>
#include <vector>

#include "server/model/types.hpp"

namespace fairlane::model {

// Clients past the cap on series are summed under this label, which no client may take as its name.
inline constexpr std::string_view overflow_label = "(other)";

// Why a group is done with a message.
enum class Disposition : std::uint8_t { acked, dead_lettered, expired, purged };

struct WaitHistogram {
  static constexpr auto upper_bounds = std::to_array<double>(
      {0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60, 600});

  // Not cumulative. The last bucket has no upper bound.
  std::array<std::uint64_t, upper_bounds.size() + 1> counts{};
  double sum_seconds = 0;

  std::uint64_t count() const { return std::reduce(counts.begin(), counts.end()); }

  void observe(Duration wait, std::uint32_t messages) {
    const double seconds = std::chrono::duration<double>(wait).count();
    const auto* bound = std::lower_bound(upper_bounds.begin(), upper_bounds.end(), seconds);
    counts[bound - upper_bounds.begin()] += messages;
    sum_seconds += seconds * messages;
  }
};

// What one client has published to a queue.
struct PublishCounters {
  std::uint64_t messages = 0;
  std::uint64_t bytes = 0;
  std::uint64_t duplicates = 0;
  // Times that a request had to wait for a quota, or was refused for one.
  std::uint64_t throttled = 0;
  // It has published, or tried to.
  bool shown = false;
};

// What has become of one client's messages in one group.
struct GroupCounters {
  std::uint64_t delivered = 0;
  std::uint64_t redelivered = 0;
  // By Disposition.
  std::array<std::uint64_t, 4> finished{};
  // The time that its messages have been in flight, counted as each lands.
  double worker_seconds = 0;
  WaitHistogram wait;
  bool received = false;
  // As a consumer.
  bool subscribed = false;
  std::uint64_t consumed = 0;
};

struct ClientCounters {
  PublishCounters published;
  // By slot.
  std::vector<std::unique_ptr<GroupCounters>> groups;
};

struct ClientStats {
  std::string label;
  GroupCounters counters;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;
  // Parts of all the service of the last ten seconds: received, and due.
  double share = 0;
  double entitled = 0;
  // Of its oldest unacked message that is not delayed.
  Duration oldest_wait{};
  // These two are of the whole queue.
  std::uint64_t published = 0;
  std::uint32_t paused_publishers = 0;
};

struct GroupStats {
  std::string name;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;
  std::uint32_t consumers = 0;
  std::uint64_t halted_sources = 0;
  double fairness_index = 1;
  std::vector<ClientStats> clients;
  // The units of service that the clients' shares are parts of.
  double served = 0;

  Duration oldest_wait() const {
    Duration oldest{};
    for (const ClientStats& client : clients) oldest = std::max(oldest, client.oldest_wait);
    return oldest;
  }
};

struct QueueTotals {
  std::uint64_t backlog_messages = 0;
  std::uint64_t backlog_bytes = 0;
  std::uint64_t in_flight_messages = 0;
  std::uint32_t consumers = 0;
  std::uint64_t sources = 0;
  std::uint64_t paused_publishers = 0;
  std::uint64_t memory_bytes = 0;
};

// Whether a queue's figures include those of each client.
enum class Detail : std::uint8_t { totals, clients };

struct QueueStats {
  std::string name;
  QueueTotals totals;
  std::vector<GroupStats> groups;
  // By label.
  std::vector<std::pair<std::string, PublishCounters>> publishers;
};

}  // namespace fairlane::model
