#pragma once

#include <chrono>
#include <cstdint>
#include <deque>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

struct Subscribe {
  std::string_view queue;
  std::string_view group;
  std::string_view name;
  std::uint32_t max_in_flight = 0;
  std::uint32_t max_in_flight_per_source = 0;
};

// The most acks, nacks and extensions in one request: well below the broker's max_tag_ranges.
inline constexpr std::size_t max_ranges_per_request = 10'000;

// Gathers the next ConsumeRequest, or several where one would be too large for the broker.
class Request {
 public:
  bool empty() const { return full_.empty() && encoded_.empty() && acks_.count == 0; }

  void subscribe(const Subscribe& subscribe);
  // Adjacent ranges become one.
  void ack(TagRange tags);
  // The reason may be any bytes.
  void nack(Tag tag, std::optional<std::chrono::milliseconds> retry_after, std::string_view reason = {});
  void extend(TagRange tags);
  void release_all_except(std::span<const TagRange> kept);
  void set_max_in_flight(std::uint32_t max_in_flight);

  // Removes and returns the oldest request. More remain only if that one was full.
  Bytes take();

 private:
  void encode_acks();
  void add_range(const std::string& field);

  std::deque<std::string> full_;
  std::string encoded_;
  // In encoded_.
  std::size_t ranges_ = 0;
  TagRange acks_;
};

}  // namespace fairlane::detail
