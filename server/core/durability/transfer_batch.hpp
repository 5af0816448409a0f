#pragma once

#include <string_view>
#include <vector>

#include "server/core/base/failed_span.hpp"
#include "server/core/base/types.hpp"
#include "server/model/run.hpp"

namespace fairlane::core {

// Consecutive messages of a memory queue, with all that another broker needs to go on with them.
struct TransferBatch {
  struct History {
    GroupNumber group = 0;
    std::uint32_t failures = 0;
    bool delivered_before = false;
    std::vector<FailedSpan> last_failures;
  };

  std::string_view client;
  std::string_view source;
  // The slice's run has the id and the times.
  Slice slice;
  // The time from which the messages' age counts.
  Time published;
  // One for each group that has yet to ack them.
  std::vector<History> histories;
};

}  // namespace fairlane::core
