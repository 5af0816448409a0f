#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "server/core/queue.hpp"
#include "server/runtime/hosted_queue.hpp"

namespace fairlane::runtime {

struct PeekRequest {
  model::Scope scope;
  model::MessageId after;
  std::uint64_t most = 0;
};

// Every entry of the result has its slice, and together they fit a response.
// Call it on the queue's shard, where `done` runs too: at once, or when messages have come from the disk.
void peek(const QueueRef& queue, const PeekRequest& request,
          const std::function<void(model::Result<std::vector<core::Peeked>>)>& done);

}  // namespace fairlane::runtime
