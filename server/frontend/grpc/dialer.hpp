#pragma once

#include <memory>

#include "server/cluster/base/dialer.hpp"
#include "server/config/settings.hpp"

namespace fairlane::frontend {

// Its calls go on while every transport thread is busy or blocked, so clients cannot cost the broker its
// lease in etcd.
//
// A caller sleeps until a callback wakes it, because a thread that waited in gRPC's poller would take the
// clients' sockets away from the transport threads. As a rule those read the answer in passing. When it is
// late, a BackupPoller does.
class GrpcDialer : public cluster::Dialer {
 public:
  static std::unique_ptr<GrpcDialer> create(const config::Settings& settings);
};

}  // namespace fairlane::frontend
