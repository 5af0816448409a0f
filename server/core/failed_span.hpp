#pragma once

#include <optional>
#include <string>

#include "server/core/span_list.hpp"

namespace fairlane::core {

// Messages that have failed together, and what is known of their last failure.
struct FailedSpan {
  // With their total of failures.
  Span span;
  // Unset if they may go out again at once.
  std::optional<Time> retry_at;
  std::string reason;
};

}  // namespace fairlane::core
