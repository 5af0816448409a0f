#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "server/access/policy.hpp"
#include "server/transport/connections.hpp"

namespace fairlane::transport {

// What the wire tells of a new call.
struct Introduction {
  // gRPC's URI for the other end, such as "ipv4:127.0.0.1:5000" or "ipv6:%5B::1%5D:5000", or "fd:17" on
  // the Unix socket.
  std::string peer;
  std::optional<std::string_view> client_header;
  access::Credentials credentials;
  std::uint64_t header_bytes = 0;
};

// Who is calling.
struct Caller {
  // Empty if the caller is not known.
  std::string client;
  // The source of batches that name none.
  std::string default_source;
  access::Credentials credentials;
  std::uint64_t header_bytes = 0;
  ConnectionRef connection;

  std::string address() const { return default_source.substr(default_source.find(':') + 1); }
};

Caller identify(Introduction introduction, const access::Policy& policy, Connections& connections);

}  // namespace fairlane::transport
