#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include <absl/status/statusor.h>

#include "server/config/settings.hpp"
#include "server/runtime/broker.hpp"
#include "server/transport/call_registry.hpp"

namespace fairlane::transport {

// Serves the broker over gRPC, with one completion queue and one thread for each place.
class GrpcServer {
 public:
  // Takes one of the broker's ports for each place, and one more while it stops.
  static absl::StatusOr<std::unique_ptr<GrpcServer>> start(runtime::Broker& broker, CallRegistry& registry,
                                                           const std::vector<runtime::Place>& places);
  // Ends every call with UNAVAILABLE, closes the queues, and cuts off clients that take too long to notice.
  virtual ~GrpcServer() = default;

  // With the port that was really bound.
  virtual config::Address address() const = 0;
};

// The open connections of this process's gRPC servers.
std::size_t count_connections();

}  // namespace fairlane::transport
