#pragma once

#include "server/cluster/remote/remote_host.hpp"

namespace fairlane::cluster {

std::unique_ptr<service::Partition> remote_partition(RemoteHost& host, service::ContextRef context,
                                                     RemoteHost::Target target);

// Its two calls that stay open.
std::shared_ptr<service::PartitionPublisher> open_remote_publisher(
    RemoteHost& host, service::Context& context, const RemoteHost::Target& target,
    service::WhenFull when_full, service::PartitionPublisher::Listener listener);
std::shared_ptr<service::PartitionSubscription> subscribe_remotely(
    RemoteHost& host, service::Context& context, const RemoteHost::Target& target,
    const model::Subscription& subscription, std::shared_ptr<model::ConsumeListener> listener,
    service::Finished ended);

}  // namespace fairlane::cluster
