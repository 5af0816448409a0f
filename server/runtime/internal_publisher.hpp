#pragma once

#include <functional>
#include <memory>
#include <string>

#include "server/core/admission/publisher.hpp"
#include "server/model/queue_config.hpp"

namespace fairlane::runtime {

// How a shard publishes dead letters and redriven messages to another queue, wherever its partitions are. The
// service implements it, and any thread may use it.
class InternalPublisher {
 public:
  struct Request {
    std::string queue;
    // The messages are stored under this client's name.
    std::string client;
    core::Publication publication;
    core::Publisher::WhenFull when_full;
    // This runs on any thread, or never if the broker stops first.
    std::function<void(const model::Outcome&)> done;
  };

  virtual ~InternalPublisher() = default;
  // Null if there is no such queue.
  virtual std::shared_ptr<const model::QueueConfig> config_of(std::string_view queue) const = 0;
  virtual void publish(Request request) = 0;
};

}  // namespace fairlane::runtime
