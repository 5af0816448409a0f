#pragma once

#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane {

// It takes one of the broker's ports, and waits for the shards.
metrics::Snapshot take_snapshot(runtime::Broker& broker, frontend::CallRegistry& calls);

}  // namespace fairlane
