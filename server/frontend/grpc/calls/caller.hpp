#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "server/net/connections.hpp"
#include "server/service/caller.hpp"

namespace fairlane::frontend {

// What the wire tells of a new call.
struct Introduction {
  // gRPC's URI for the other end, such as "ipv4:127.0.0.1:5000" or "ipv6:%5B::1%5D:5000". It is "fd:17" or
  // "unix:17" for a connection that goes by its descriptor.
  std::string peer;
  std::optional<std::string_view> client_header;
  access::Credentials credentials;
  std::uint64_t header_bytes = 0;
  // The metadata of a broker that says that it forwards the call.
  std::optional<std::string_view> forwarding;
  bool resends_in_order = false;
  bool drop_when_silent = false;
};

// Who is calling, and over which connection.
struct Caller : service::Caller {
  std::uint64_t header_bytes = 0;
  net::ConnectionRef connection;
  // It claims to be a member of the cluster, and is none.
  bool impostor = false;
};

inline model::Refusal not_a_member() {
  return {model::Reason::not_a_member,
          "only a broker of this cluster may make this call or speak for another client"};
}

Caller identify(Introduction introduction, const access::Policy& policy, net::Connections& connections);

}  // namespace fairlane::frontend
