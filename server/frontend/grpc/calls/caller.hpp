#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "server/access/policy.hpp"
#include "server/net/connections.hpp"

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

// What a call is to do with one partition of a cluster.
struct PartitionTarget {
  std::string partition;
  std::uint64_t epoch = 0;
};

// Who is calling.
struct Caller {
  // Empty if the caller is not known.
  std::string client;
  // The source of batches that name none.
  std::string default_source;
  access::Credentials credentials;
  std::uint64_t header_bytes = 0;
  net::ConnectionRef connection;
  // A proxy answers pings in its place, or it is one of our clients, which connect again by themselves.
  bool drop_when_silent = false;

  // The rest is for a cluster.
  //
  // It has earlier requests confirmed before it begins a call, so a partition need not see every sequence.
  bool sparse_sequences = false;
  // For a dead letter that goes back.
  std::optional<model::GroupNumber> only_group;
  std::optional<PartitionTarget> target;
  // The call is made in this process, by one that counts for it against the limits.
  bool nested = false;
  // It claims to be a member, and is none.
  bool impostor = false;

  // Set when the call is admitted. A nested call has that of the one that made it.
  net::ConnectionUseRef use;

  std::string address() const { return default_source.substr(default_source.find(':') + 1); }
};

inline model::Refusal not_a_member() {
  return {model::Reason::not_a_member,
          "only a broker of this cluster may make this call or speak for another client"};
}

Caller identify(Introduction introduction, const access::Policy& policy, net::Connections& connections);

}  // namespace fairlane::frontend
