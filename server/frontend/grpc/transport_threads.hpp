#pragma once

#include <memory>
#include <vector>

#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/service/service.hpp"

namespace grpc {
class ServerBuilder;
}  // namespace grpc

namespace fairlane::cluster {
class Cluster;
}

namespace fairlane::frontend {

// The threads that serve gRPC's calls, each with a completion queue of its own.
class TransportThreads {
 public:
  // One thread for each place. `cluster` is null on a single broker.
  static std::unique_ptr<TransportThreads> create(service::Service& service, CallRegistry& registry,
                                                  std::vector<runtime::Place> places,
                                                  cluster::Cluster* cluster);
  virtual ~TransportThreads() = default;

  // A server calls these four in this order. The first adds the methods and the completion queues.
  virtual void add_to(grpc::ServerBuilder& builder) = 0;
  virtual void start() = 0;
  // Tells every call to end with UNAVAILABLE, and closes the queues. Their statuses go out a moment later.
  virtual void end_calls() = 0;
  // After the server has shut down, or has failed to start.
  virtual void stop() = 0;

  // Adds what they have forwarded.
  virtual void describe(metrics::ClusterInfo& info) const = 0;
};

}  // namespace fairlane::frontend
