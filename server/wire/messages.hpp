// The requests of consumers, in the core's types. Each decoder checks the whole request.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::wire {

template <class T>
using Decoded = model::Result<T>;

struct ConsumeRequest {
  struct Subscribe {
    std::string queue;
    model::Subscription subscription;
  };
  std::optional<Subscribe> subscribe;
  model::Settlement settlement;
};
Decoded<ConsumeRequest> decode_consume_request(std::string_view bytes, std::uint32_t max_tag_ranges);
// Only the first request of a call subscribes, and it has to.
model::Outcome check_place(const ConsumeRequest& request, bool first);
inline model::Refusal never_subscribed() {
  return {model::Reason::invalid_argument, "the stream ended before it subscribed"};
}

struct PullRequest {
  std::string queue;
  model::Subscription subscription;
  model::Duration wait{};
};
Decoded<PullRequest> decode_pull_request(std::string_view bytes);

struct SettleRequest {
  std::string queue;
  std::string receipt;
  model::Settlement settlement;
};
Decoded<SettleRequest> decode_settle_request(std::string_view bytes, std::uint32_t max_tag_ranges);

}  // namespace fairlane::wire
