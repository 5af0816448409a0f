#pragma once

#include <cstdint>

#include "server/core/base/budget.hpp"
#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::core {

using namespace model;

// What messages of these sizes count against a durable queue's max_bytes and against the disk.
constexpr std::uint64_t stored_bytes(std::uint64_t messages, std::uint64_t bytes) {
  return bytes + 8 * messages;
}

// The broker's settings that apply to each queue.
struct Limits {
  Duration retry_backoff{};
  Duration max_retry_backoff{};
  Duration client_idle_timeout{};
  std::uint32_t max_clients = 0;
  std::uint32_t max_sources = 0;
  std::uint32_t max_client_labels = 0;
  std::uint32_t max_producers = 0;
  // The memory for the waiting messages of a durable queue.
  std::uint64_t cache_bytes = 0;
  // Counted over all queues.
  std::uint32_t max_producers_per_client = UINT32_MAX;
  // A consumer with more ranges of tags in flight has to stay within its share of the memory.
  std::uint32_t max_tag_ranges = UINT32_MAX;
};

}  // namespace fairlane::core
