#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "client/src/base/bytes.hpp"

namespace fairlane::detail {

using Tag = std::uint64_t;

struct TagRange {
  Tag first = 0;
  std::uint64_t count = 0;

  Tag end() const { return first + count; }
};

// Consecutive messages of one source.
struct Delivery {
  std::string_view client;
  std::string_view source;
  std::string_view encoded_time;
  // The delivery's fields from the first message on.
  std::string_view encoded_messages;
  TagRange tags;
  std::uint64_t first_id = 0;
  std::uint32_t attempt = 0;
  bool redelivered = false;
};

// A ConsumeResponse, decoded down to its deliveries. The views point into `bytes`.
struct Response {
  Bytes bytes;
  // Each delivery has at least one message.
  std::vector<Delivery> deliveries;
  std::vector<TagRange> revoked;
  std::uint64_t messages = 0;
  std::optional<std::chrono::nanoseconds> ack_timeout;
  // Nonzero in the answer to a release.
  Tag released_below = 0;
};

// Nothing when the bytes are malformed.
std::optional<Response> decode_response(Bytes encoded);

}  // namespace fairlane::detail
