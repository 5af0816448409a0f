// Consuming without a stream.
#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// It creates the queue if need be.
void pull(const ContextRef& context, PullRequest request, const Done<Pulled>& done);
void settle(const ContextRef& context, SettleRequest request, const Done<Settled>& done);

}  // namespace fairlane::service
