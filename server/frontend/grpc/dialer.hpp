#pragma once

#include <memory>

#include "server/cluster/etcd/dialer.hpp"
#include "server/config/settings.hpp"

namespace grpc {
class CompletionQueue;
}

namespace fairlane::frontend {

// Its calls complete on a transport thread. A thread that polled by itself while it waited for etcd would
// take the clients' sockets away from those threads.
class GrpcDialer : public cluster::Dialer {
 public:
  static std::unique_ptr<GrpcDialer> create(const config::Settings& settings);
  // Before any call, and the last has to end before the queue is shut down.
  virtual void complete_on(grpc::CompletionQueue& queue) = 0;
};

}  // namespace fairlane::frontend
