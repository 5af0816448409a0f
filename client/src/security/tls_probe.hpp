#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

namespace fairlane::detail {

// Finds out why a connection failed, if the cause is in how the two sides are set up for TLS. gRPC reports
// all such causes as it does a restart, with "Socket closed" or "Ssl handshake failed", so this shakes hands
// itself. It sends no call and no token, and takes at most about a second.
//
// OK means that nothing was proved: the broker may be down, or slow, or fine by now.
Status diagnose_tls(const ConnectionOptions& options);

}  // namespace fairlane::detail
