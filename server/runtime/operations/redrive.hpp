#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "server/core/queue.hpp"
#include "server/runtime/hosted_queue.hpp"

namespace fairlane::runtime {

struct RedriveRequest {
  model::Scope scope;
  std::uint64_t most = UINT64_MAX;
  // If this is empty, each message returns to the queue that it came from.
  std::string to_queue;
  // Called before each publish, to check that the target queue is allowed.
  std::function<model::Outcome(std::string_view queue)> check_target;
};

// Moves a dead-letter queue's messages, oldest first. Each is removed only once its new queue has confirmed
// it, so a crash may leave it in both. Call it on the queue's shard, where the callbacks run too.
void redrive(const QueueRef& queue, RedriveRequest request, std::function<bool()> cancelled,
             std::function<void(model::Result<std::uint64_t>)> done);

}  // namespace fairlane::runtime
