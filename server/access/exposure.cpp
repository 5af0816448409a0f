#include "server/access/exposure.hpp"

#include <netdb.h>
#include <netinet/in.h>

#include <memory>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::access {
namespace {

bool is_loopback(const addrinfo& entry) {
  constexpr unsigned loopback_net = 127;
  if (entry.ai_family == AF_INET)
    return ntohl(reinterpret_cast<const sockaddr_in*>(entry.ai_addr)->sin_addr.s_addr) >> 24 == loopback_net;
  const in6_addr& address = reinterpret_cast<const sockaddr_in6*>(entry.ai_addr)->sin6_addr;
  return IN6_IS_ADDR_LOOPBACK(&address) ||
         (IN6_IS_ADDR_V4MAPPED(&address) && address.s6_addr[12] == loopback_net);
}

bool reaches_beyond_loopback(const config::Address& address, bool if_unknown) {
  const addrinfo hints{.ai_flags = AI_PASSIVE, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (getaddrinfo(address.host.c_str(), nullptr, &hints, &found) != 0) return if_unknown;
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(found, freeaddrinfo);
  for (const addrinfo* next = found; next != nullptr; next = next->ai_next) {
    if (!is_loopback(*next)) return true;
  }
  return false;
}

}  // namespace

std::vector<std::string> exposures(const config::Settings& settings) {
  std::vector<std::string> found;
  const auto check = [&](std::string_view port, const config::Address& address,
                         std::string_view authentication, std::string_view tls) {
    // A name that does not resolve cannot be listened on either, which is reported there.
    if ((authentication.empty() && tls.empty()) || !reaches_beyond_loopback(address, false)) return;
    found.push_back(fmt::format("{} on {} is open to the network without {}{}{}", port,
                                printable(address.to_string()), authentication,
                                authentication.empty() || tls.empty() ? "" : " or ", tls));
  };
  check("gRPC", settings.listen, settings.access_file.empty() ? "authentication (access_file)" : "",
        settings.tls_certificate.empty() ? "TLS (tls_certificate)" : "");
  check("HTTP", settings.http, settings.http_auth ? "" : "authentication (http_auth)",
        settings.http_tls ? "" : "TLS (http_tls)");
  // Whoever can pose as etcd can pose as a member.
  for (const config::Address& address : settings.etcd) {
    if (!settings.etcd_tls_ca.empty() || !reaches_beyond_loopback(address, true)) continue;
    found.push_back(fmt::format("etcd at {} is reached over the network without TLS (etcd_tls_ca)",
                                printable(address.to_string())));
    break;
  }
  return found;
}

}  // namespace fairlane::access
