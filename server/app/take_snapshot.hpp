#pragma once

#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane {

// Gathers the broker's metrics. It uses one of the broker's CommandSenders, and waits for the shards.
metrics::Snapshot take_snapshot(runtime::Broker& broker, frontend::CallRegistry& calls);

}  // namespace fairlane
