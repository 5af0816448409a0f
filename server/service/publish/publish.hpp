#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// Stores one request, and creates its queue if need be.
void publish(const ContextRef& context, const PublishRequestRef& request, WhenFull when_full,
             Done<PublishTotals> done);

}  // namespace fairlane::service
