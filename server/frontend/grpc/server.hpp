#pragma once

#include <memory>

#include <absl/status/statusor.h>

#include "server/access/tls_files.hpp"
#include "server/config/settings.hpp"
#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/frontend/grpc/transport_threads.hpp"

namespace fairlane::frontend {

// The gRPC server and its sockets.
class GrpcServer {
 public:
  // It starts the threads, and stops them when it is destroyed. `tls` may be null. Connections wait until
  // open().
  static absl::StatusOr<std::unique_ptr<GrpcServer>> start(const config::Settings& settings,
                                                           CallRegistry& registry, TransportThreads& threads,
                                                           std::shared_ptr<const access::TlsFiles> tls);
  // Ends every call with UNAVAILABLE, closes the queues, and cuts off clients that take too long to notice.
  virtual ~GrpcServer() = default;

  virtual void open() = 0;
  // With the port that was really bound.
  virtual config::Address address() const = 0;
  // For the handshakes from now on, of a server that has TLS.
  virtual void replace_tls(std::shared_ptr<const access::TlsFiles> tls) = 0;
};

}  // namespace fairlane::frontend
