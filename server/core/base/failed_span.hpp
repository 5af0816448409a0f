#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "server/core/base/span_list.hpp"

namespace fairlane::core {

// What is shown for a nack without a reason.
inline constexpr std::string_view plain_nack = "nacked";

// Messages that have failed together, and what is known of their last failure.
struct FailedSpan {
  // The span's `failures` is the total so far.
  Span span;
  // Unset if an operator has reset the attempts, or if the failure was stored by version 1.
  std::optional<Time> retry_at;
  // Empty for a nack whose reason was not given or not kept.
  std::string reason;
};

}  // namespace fairlane::core
