#include "server/net/peer_name.hpp"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <cstring>

namespace fairlane::net {
namespace {

thread_local int renamed_descriptor = -1;

}  // namespace

PeerNamedByDescriptor::PeerNamedByDescriptor(int descriptor) { renamed_descriptor = descriptor; }
PeerNamedByDescriptor::~PeerNamedByDescriptor() { renamed_descriptor = -1; }

}  // namespace fairlane::net

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the system's names are reserved.
extern "C" int getpeername(int socket, sockaddr* address, socklen_t* size) noexcept {
  if (socket < 0 || socket != fairlane::net::renamed_descriptor)
    return static_cast<int>(syscall(SYS_getpeername, socket, address, size));
  sockaddr_un name{.sun_family = AF_UNIX};
  std::to_chars(std::begin(name.sun_path), std::end(name.sun_path), socket);
  std::memcpy(address, &name, std::min<std::size_t>(*size, sizeof name));
  *size = sizeof name;
  return 0;
}
