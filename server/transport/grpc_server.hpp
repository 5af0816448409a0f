#pragma once

#include <memory>
#include <vector>

#include <absl/status/statusor.h>

#include "server/access/tls_files.hpp"
#include "server/config/settings.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/runtime/broker.hpp"
#include "server/transport/call_registry.hpp"
#include "server/transport/grpc_dialer.hpp"

namespace fairlane::cluster {
class Cluster;
}

namespace fairlane::transport {

// Serves the broker over gRPC, with one completion queue and one thread for each place.
class GrpcServer {
 public:
  // Takes one of the broker's ports for each place, and one more while it stops. `tls` may be null, and
  // `cluster` is for a single broker. Connections wait until open().
  static absl::StatusOr<std::unique_ptr<GrpcServer>> start(runtime::Broker& broker, CallRegistry& registry,
                                                           const std::vector<runtime::Place>& places,
                                                           std::shared_ptr<const access::TlsFiles> tls,
                                                           cluster::Cluster* cluster);
  // Ends every call with UNAVAILABLE, closes the queues, and cuts off clients that take too long to notice.
  virtual ~GrpcServer() = default;

  virtual void open() = 0;
  virtual void serve_dialer(GrpcDialer& dialer) = 0;
  // With the port that was really bound.
  virtual config::Address address() const = 0;
  // For the handshakes from now on, of a server that has TLS.
  virtual void replace_tls(std::shared_ptr<const access::TlsFiles> tls) = 0;
  // Adds what it has forwarded.
  virtual void describe(metrics::ClusterInfo& info) const = 0;
};

}  // namespace fairlane::transport
