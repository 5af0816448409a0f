// The names and ids of a queue's partitions. Partition 2 of "orders" is "orders@2", which no client can name,
// and the only partition of a queue has the queue's name.
#pragma once

#include <charconv>
#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/queue_config.hpp"

namespace fairlane::model {

inline constexpr std::uint32_t max_partitions = 64;
// Clients see a partition's ids after this many for each one before it. All stay exact in a double.
inline constexpr std::uint64_t ids_per_partition = 100'000'000'000'000;
static_assert(max_partitions * ids_per_partition < std::uint64_t{1} << 53);

inline std::string partition_name(const QueueConfig& queue, std::uint32_t number) {
  return queue.partitions == 1 ? queue.name : queue.name + "@" + std::to_string(number);
}

// As the partition's shard and its files have it.
inline QueueConfig partition_config(QueueConfig queue, std::uint32_t number) {
  queue.name = partition_name(queue, number);
  return queue;
}

constexpr std::string_view queue_of(std::string_view partition) {
  return partition.substr(0, partition.find('@'));
}

inline std::uint32_t number_of(std::string_view partition) {
  std::uint32_t number = 0;
  if (const std::size_t at = partition.find('@'); at != std::string_view::npos)
    std::from_chars(partition.data() + at + 1, partition.data() + partition.size(), number);
  return number;
}

}  // namespace fairlane::model
