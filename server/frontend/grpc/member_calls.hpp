#pragma once

#include <memory>
#include <string_view>

#include "server/frontend/grpc/calls/call.hpp"

namespace fairlane::cluster {
class Cluster;
}

namespace fairlane::frontend {

// Makes the call of somebody who says that it is a broker of this cluster. `forwarding` is its metadata,
// which names the client that it speaks for.
std::shared_ptr<Call> member_call(cluster::Cluster& cluster, CallSetup setup, std::string_view forwarding);

}  // namespace fairlane::frontend
