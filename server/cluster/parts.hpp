#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "server/cluster/home.hpp"
#include "server/cluster/registry.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::cluster {

// What the agents of one member share.
struct Parts {
  runtime::Broker& broker;
  Home& home;
  Etcd& etcd;
  Registry& registry;
  const std::string name;
  // The broker cannot go on.
  std::function<void(absl::Status)> fail;
};

}  // namespace fairlane::cluster
