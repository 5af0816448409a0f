#pragma once

#include <memory>

#include "server/cluster/cluster.hpp"
#include "server/service/catalog/catalog.hpp"

namespace fairlane::cluster {

// The cluster's records as the service's catalog. The cluster has to outlive it.
std::unique_ptr<service::Catalog> catalog_of(Cluster& cluster);

}  // namespace fairlane::cluster
