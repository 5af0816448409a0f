#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "server/model/types.hpp"

namespace fairlane::model {

enum class Ordering : std::uint8_t { per_source, fifo, relaxed };

constexpr std::string_view name_of(Ordering ordering) {
  return ordering == Ordering::per_source ? "per_source" : ordering == Ordering::fifo ? "fifo" : "relaxed";
}

enum class Storage : std::uint8_t { memory, durable };

enum class OnMaxAttempts : std::uint8_t { dead_letter, halt };

// Zero means no limit.
struct Quota {
  std::uint64_t messages_per_second = 0;
  std::uint64_t backlog_bytes = 0;
  std::uint32_t in_flight_messages = 0;

  bool operator==(const Quota&) const = default;
};

template <class T>
using ByText = std::map<std::string, T, std::less<>>;

inline constexpr std::size_t max_groups = 64;
// For an ack, and for a retry.
inline constexpr std::chrono::hours max_timeout{12};
inline constexpr std::chrono::days max_delay{365};
inline constexpr std::chrono::days max_message_ttl{3650};

// Which of a queue's weights, quotas and groups come from the config file, and not from a call.
struct Declared {
  enum Key : std::uint32_t {
    weight = 1,
    // The client's entry itself, which exempts it from the default quota.
    quota = 2,
    messages_per_second = 4,
    backlog_bytes = 8,
    in_flight_messages = 16,
  };

  // A sum of keys for each client. The empty name stands for the default quota.
  ByText<std::uint32_t> keys;
  std::set<std::string, std::less<>> groups;

  bool operator==(const Declared&) const = default;
};

// With every default filled in.
struct QueueConfig {
  std::string name;
  Ordering ordering = Ordering::per_source;
  Storage storage = Storage::memory;
  std::uint64_t max_bytes = 0;
  Duration ack_timeout{};
  ByText<std::uint32_t> weights;
  // How publishes reach the shard; the core has no use for it. Empty for a per_source queue.
  std::string engine;

  // A number is never used again, so a group that is removed and added again inherits nothing.
  ByText<GroupNumber> groups{{std::string(default_group), 0}};
  GroupNumber next_group = 1;

  // Zero and empty mean none.
  std::uint32_t max_attempts = 0;
  std::string dead_letter_queue;
  OnMaxAttempts on_max_attempts = OnMaxAttempts::dead_letter;
  Duration message_ttl{};

  ByText<Quota> quotas;
  Quota default_quota;

  // Where its shard should be; the core has no use for it.
  std::optional<std::uint32_t> numa_node;

  // The client whose limits it counts against. Empty for a queue from the config file.
  std::string creator;

  // To the core, each partition is a queue with this config and a name of its own.
  std::uint32_t partitions = 1;
  // Tells it from earlier queues of its name. A single broker leaves it zero unless there are partitions.
  std::uint64_t generation = 0;

  // The core has no use for it.
  Declared declared;

  std::uint32_t weight_of(std::string_view client) const {
    const auto found = weights.find(client);
    return found == weights.end() ? 1 : found->second;
  }
  const Quota& quota_of(std::string_view client) const {
    const auto found = quotas.find(client);
    return found == quotas.end() ? default_quota : found->second;
  }

  bool operator==(const QueueConfig&) const = default;
};

// What a request or the config file says about a queue. Zero and empty values mean the default.
struct QueuePatch {
  std::string name;
  std::optional<Ordering> ordering;
  std::optional<Storage> storage;
  std::optional<std::string> engine;
  std::optional<std::uint64_t> max_bytes;
  std::optional<Duration> ack_timeout;
  std::optional<ByText<std::uint32_t>> weights;
  std::optional<std::vector<std::string>> groups;
  std::optional<std::uint32_t> max_attempts;
  std::optional<std::string> dead_letter_queue;
  std::optional<OnMaxAttempts> on_max_attempts;
  std::optional<Duration> message_ttl;
  std::optional<ByText<Quota>> quotas;
  std::optional<Quota> default_quota;
  std::optional<std::optional<std::uint32_t>> numa_node;
  std::optional<std::uint32_t> partitions;

  // Single entries, of which an empty one is removed.
  ByText<std::optional<std::uint32_t>> some_weights;
  ByText<std::optional<Quota>> some_quotas;
  std::vector<std::string> add_groups;
  std::vector<std::string> remove_groups;

  // Set for the config file, whose weights, quotas and groups are merged with those that calls have set.
  std::optional<Declared> declared;
};

}  // namespace fairlane::model
