#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// Stores one request, and creates its queue if need be. A queue that is full refuses it.
void publish(const ContextRef& context, const PublishRequestRef& request, const Done<PublishTotals>& done);

}  // namespace fairlane::service
