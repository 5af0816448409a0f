#pragma once

#include <functional>

#include "server/cluster/etcd/client.hpp"

namespace fairlane::cluster {

// Calls `visit` for each key in the range as of one etcd revision, which it stores in `etcd_revision`. It
// reads pages of a bounded size, and stops at the first error from etcd or from `visit`.
absl::Status list_range(Etcd& etcd, v1::EtcdRange range, std::int64_t& etcd_revision,
                        const std::function<absl::Status(const v1::EtcdEntry&)>& visit);

}  // namespace fairlane::cluster
