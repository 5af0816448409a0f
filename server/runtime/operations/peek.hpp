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

// Every entry of the result has its messages loaded, and together they fit in one response. Call this on the
// queue's shard. `done` runs there too, at once or after the messages have been read from the disk.
void peek(const QueueRef& queue, const PeekRequest& request,
          const std::function<void(model::Result<std::vector<core::Peeked>>)>& done);

}  // namespace fairlane::runtime
