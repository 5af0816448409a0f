#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace fairlane::model {

// The rows of docs/reference/limits.md.
enum class Limit : std::uint8_t {
  message_bytes,
  request_bytes,
  header_bytes,
  name_bytes,
  request_batches,
  tag_ranges,
  queues,
  queues_per_client,
  queue_bytes,
  clients,
  sources,
  connections,
  connections_per_client,
  pending_connections,
  streams,
  streams_per_client,
  producers,
  producers_per_client,
  memory,
  transit_memory,
};

// Their settings, which are also the values of the `limit` label.
inline constexpr auto limit_names = std::to_array<std::string_view>({"max_message_bytes",
                                                                     "max_request_bytes",
                                                                     "max_header_bytes",
                                                                     "max_name_bytes",
                                                                     "max_request_batches",
                                                                     "max_tag_ranges",
                                                                     "max_queues",
                                                                     "max_queues_per_client",
                                                                     "queue_max_bytes",
                                                                     "max_clients",
                                                                     "max_sources",
                                                                     "max_connections",
                                                                     "max_connections_per_client",
                                                                     "max_pending_connections",
                                                                     "max_streams",
                                                                     "max_streams_per_client",
                                                                     "max_producers",
                                                                     "max_producers_per_client",
                                                                     "max_memory",
                                                                     "max_transit_memory"});
static_assert(limit_names.size() == static_cast<std::size_t>(Limit::transit_memory) + 1);

constexpr std::string_view name_of(Limit limit) { return limit_names[static_cast<std::size_t>(limit)]; }

}  // namespace fairlane::model
