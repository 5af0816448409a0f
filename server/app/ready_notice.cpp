// One datagram, which is not worth a dependency on libsystemd.
#include "server/app/ready_notice.hpp"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstddef>
#include <cstdlib>
#include <string_view>

#include "server/logging/log.hpp"

namespace fairlane {

void send_ready_notice() {
  const char* const variable = std::getenv("NOTIFY_SOCKET");
  if (variable == nullptr || *variable == '\0') return;
  sockaddr_un address{.sun_family = AF_UNIX};
  const std::size_t length = std::string_view(variable).copy(address.sun_path, sizeof address.sun_path);
  if (address.sun_path[0] == '@') address.sun_path[0] = '\0';
  constexpr std::string_view notice = "READY=1";
  const int sender = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (sendto(sender, notice.data(), notice.size(), MSG_DONTWAIT, reinterpret_cast<const sockaddr*>(&address),
             static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + length)) < 0)
    log::warn("notify_failed", "NOTIFY_SOCKET did not take the notice that the broker is ready");
  close(sender);
}

}  // namespace fairlane
