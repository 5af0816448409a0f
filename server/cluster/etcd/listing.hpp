#pragma once

#include <functional>

#include "server/cluster/etcd/client.hpp"

namespace fairlane::cluster {

// Calls `visit` for each key in the range, as they all were at one revision, and stores that in `revision`.
// It reads in pages of a bounded size, and stops at the first error, also of `visit`.
absl::Status list_range(Etcd& etcd, v1::EtcdRange range, std::int64_t& etcd_revision,
                        const std::function<absl::Status(const v1::EtcdEntry&)>& visit);

}  // namespace fairlane::cluster
