#pragma once

#include <functional>
#include <string>

#include "server/cluster/member/member_directory.hpp"
#include "server/cluster/records/registry.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::cluster {

// What the background threads of one cluster member share.
struct MemberContext {
  runtime::Broker& broker;
  MemberDirectory& directory;
  Etcd& etcd;
  Registry& registry;
  const std::string name;
  // Stops the broker with this error.
  std::function<void(absl::Status)> fail;
};

}  // namespace fairlane::cluster
