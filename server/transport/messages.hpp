// The requests of consumers, in the core's types. Each decoder checks the whole request.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "server/core/refusal.hpp"
#include "server/core/types.hpp"

namespace fairlane::transport {

template <class T>
using Decoded = std::variant<T, core::Refusal>;

struct ConsumeRequest {
  struct Subscribe {
    std::string queue;
    core::Subscription subscription;
  };
  std::optional<Subscribe> subscribe;
  core::Settlement settlement;
};
Decoded<ConsumeRequest> decode_consume_request(std::string_view bytes, std::uint32_t max_tag_ranges);
// Only the first request of a call subscribes, and it has to.
std::optional<core::Refusal> check_place(const ConsumeRequest& request, bool first);
inline core::Refusal never_subscribed() {
  return {core::Reason::invalid_argument, "the stream ended before it subscribed"};
}

struct PullRequest {
  std::string queue;
  core::Subscription subscription;
  core::Duration wait{};
};
Decoded<PullRequest> decode_pull_request(std::string_view bytes);

struct SettleRequest {
  std::string queue;
  std::string receipt;
  core::Settlement settlement;
};
Decoded<SettleRequest> decode_settle_request(std::string_view bytes, std::uint32_t max_tag_ranges);

}  // namespace fairlane::transport
