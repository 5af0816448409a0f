#pragma once

#include <functional>
#include <string>

#include "server/cluster/member/member_directory.hpp"
#include "server/cluster/records/registry.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::cluster {

// What the agents of one member share.
struct MemberContext {
  runtime::Broker& broker;
  MemberDirectory& directory;
  Etcd& etcd;
  Registry& registry;
  const std::string name;
  // The broker cannot go on.
  std::function<void(absl::Status)> fail;
};

}  // namespace fairlane::cluster
