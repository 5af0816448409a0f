#include "server/frontend/grpc/calls/caller.hpp"

#include <absl/strings/numbers.h>
#include <absl/strings/str_replace.h>

namespace fairlane::frontend {

Caller identify(Introduction introduction, const access::Policy& policy, net::Connections& connections) {
  const std::string& peer = introduction.peer;
  const std::string name = peer.substr(peer.find(':') + 1);
  int descriptor = 0;
  const std::string address = absl::SimpleAtoi(name, &descriptor)
                                  ? connections.address_of(descriptor)
                                  : absl::StrReplaceAll(name, {{"%5B", "["}, {"%5D", "]"}, {"%25", "%"}});
  std::string_view host = std::string_view(address).substr(0, address.rfind(':'));
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

  std::string client(introduction.client_header.value_or(host));
  if (policy.authenticates()) {
    const access::GrantRef grant = policy.identify(introduction.credentials);
    client = grant ? grant->client : "";
  }
  return {{std::move(client), "conn:" + address, std::move(introduction.credentials),
           introduction.drop_when_silent, introduction.resends_in_order},
          introduction.header_bytes,
          connections.find(address)};
}

}  // namespace fairlane::frontend
