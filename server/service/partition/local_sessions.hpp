// The calls that stay open on a partition of this broker. Their listeners run on its shard. None of them
// confirms or delivers once the broker is unsure that it owns the partition.
#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

std::shared_ptr<PartitionPublisher> open_local_publisher(const ContextRef& context, runtime::QueueRef queue,
                                                         WhenFull when_full,
                                                         PartitionPublisher::Listener listener);
std::shared_ptr<PartitionSubscription> subscribe_locally(const ContextRef& context,
                                                         const runtime::QueueRef& queue,
                                                         Subscription subscription,
                                                         std::shared_ptr<ConsumeListener> listener,
                                                         Finished ended);
void pull_locally(const ContextRef& context, runtime::QueueRef queue, Subscription subscription,
                  Duration wait, Done<Pulled> done);

}  // namespace fairlane::service
