#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "client/src/response.hpp"

namespace fairlane::detail {

// Gathers the next ConsumeRequest.
class Request {
 public:
  bool empty() const { return encoded_.empty() && acks_.count == 0; }

  void subscribe(std::string_view queue, std::string_view group, std::uint32_t max_in_flight);
  // Adjacent ranges become one.
  void ack(TagRange tags);
  void nack(Tag tag, std::optional<std::chrono::milliseconds> retry_after);
  void extend(TagRange tags);
  void set_max_in_flight(std::uint32_t max_in_flight);

  // Leaves the request empty.
  Bytes take();

 private:
  void encode_acks();

  std::string encoded_;
  TagRange acks_;
};

}  // namespace fairlane::detail
