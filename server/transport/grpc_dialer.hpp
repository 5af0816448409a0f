#pragma once

#include <memory>

#include "server/cluster/dialer.hpp"
#include "server/config/settings.hpp"

namespace fairlane::transport {

// Its calls move only while the server's threads run, as those do all of the polling. A thread that polled
// while it waited for etcd would take the clients' sockets away from them.
std::unique_ptr<cluster::Dialer> make_dialer(const config::Settings& settings);

}  // namespace fairlane::transport
