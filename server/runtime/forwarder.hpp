#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "server/core/admission/publisher.hpp"
#include "server/model/queue_config.hpp"

namespace fairlane::runtime {

// The way from a shard to the queues of a cluster, wherever they are. Any thread may use it.
class Forwarder {
 public:
  using Done = std::function<void(const model::Outcome&)>;

  virtual ~Forwarder() = default;
  // Null if there is no such queue.
  virtual std::shared_ptr<const model::QueueConfig> config_of(std::string_view queue) const = 0;
  // Publishes one request. `done` runs on any thread, or never if the broker stops first.
  virtual void send(const std::string& queue, const std::string& client, const core::Publication& publication,
                    core::Publisher::WhenFull when_full, Done done) = 0;
};

}  // namespace fairlane::runtime
