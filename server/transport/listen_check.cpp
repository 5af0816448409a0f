#include "server/transport/listen_check.hpp"

#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <memory>
#include <system_error>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::transport {
namespace {

// Zero, or the errno.
int try_bind(const addrinfo& address) {
  const int fd = socket(address.ai_family, address.ai_socktype | SOCK_CLOEXEC, address.ai_protocol);
  if (fd < 0) return errno;
  const int on = 1;
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const int error = bind(fd, address.ai_addr, address.ai_addrlen) == 0 ? 0 : errno;
  close(fd);
  return error;
}

}  // namespace

absl::Status check_can_listen(const config::Address& address) {
  const auto failure = [&](std::string_view reason) {
    return absl::UnavailableError(
        fmt::format("cannot listen for gRPC on {}: {}", printable(address.to_string()), reason));
  };
  const addrinfo hints{.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error =
          getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found)) {
    return failure(gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(found, freeaddrinfo);

  bool bound = false;
  int error = 0;
  for (const addrinfo* next = found; next != nullptr && error != EADDRINUSE; next = next->ai_next) {
    error = try_bind(*next);
    bound = bound || error == 0;
  }
  return bound && error != EADDRINUSE ? absl::OkStatus() : failure(std::system_category().message(error));
}

}  // namespace fairlane::transport
