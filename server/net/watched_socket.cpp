#include "server/net/watched_socket.hpp"

#include <fcntl.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

namespace fairlane::net {
namespace {

// The kernel keeps no byte count for a Unix socket. But every read lowers the socket's peek offset by its
// size, and gRPC never peeks. So the offset serves as a counter that runs down from its largest value.
constexpr int peek_offset_start = INT_MAX;
constexpr std::uint64_t reset_peek_offset_after = 1 << 30;

// Packets leave their sender with a TTL of 64 or 128 unless it asks for another, and every router lowers it.
constexpr int highest_ttl = 255;

std::optional<int> get_option(int descriptor, int name) {
  int value = 0;
  socklen_t size = sizeof value;
  return getsockopt(descriptor, SOL_SOCKET, name, &value, &size) == 0 ? std::optional(value) : std::nullopt;
}

void set_option(int descriptor, int level, int name, int value) {
  setsockopt(descriptor, level, name, &value, sizeof value);
}

// A socket filter could drop packets too, but newer kernels allow one on a TCP socket only with privileges.
// An IPv6 socket needs both options, because its peer may use IPv4.
void set_min_ttl(int descriptor, int ttl) {
  set_option(descriptor, IPPROTO_IP, IP_MINTTL, ttl);
  set_option(descriptor, IPPROTO_IPV6, IPV6_MINHOPCOUNT, ttl);
}

// Zero if the descriptor is not a socket. In a sandbox that has no cookies, the inode number serves instead.
std::uint64_t cookie_of(int descriptor) {
  std::uint64_t cookie = 0;
  socklen_t size = sizeof cookie;
  if (getsockopt(descriptor, SOL_SOCKET, SO_COOKIE, &cookie, &size) == 0) return cookie;
  struct stat status {};
  return fstat(descriptor, &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

// Changes the socket through a duplicate of its descriptor, which gRPC cannot close between the check and the
// change. Returns false if the socket is closed.
template <typename Change>
bool change_socket(const WatchedSocket& socket, std::uint64_t cookie, Change change) {
  if (!socket.open()) return false;
  const int duplicate = fcntl(socket.descriptor(), F_DUPFD_CLOEXEC, 0);
  if (duplicate < 0) return false;
  const bool same = cookie_of(duplicate) == cookie;
  if (same) change(duplicate);
  close(duplicate);
  return same;
}

}  // namespace

WatchedSocket::WatchedSocket(int descriptor)
    : descriptor_(descriptor),
      cookie_(cookie_of(descriptor)),
      unix_(get_option(descriptor, SO_DOMAIN) == AF_UNIX) {
  if (unix_) set_option(descriptor, SOL_SOCKET, SO_PEEK_OFF, peek_offset_start);
}

bool WatchedSocket::open() const { return cookie_ != 0 && cookie_of(descriptor_) == cookie_; }

std::optional<std::uint64_t> WatchedSocket::bytes_read(std::uint64_t last) const {
  if (!unix_) return tcp_bytes_read(last);
  const std::uint64_t before = unix_bytes_before_reset_;
  const std::optional<std::uint64_t> since = unix_bytes_since_reset();
  return since ? std::optional(std::max(last, before + *since)) : std::nullopt;
}

std::optional<std::uint64_t> WatchedSocket::update_bytes_read(std::uint64_t last) {
  if (!unix_) return tcp_bytes_read(last);
  const std::optional<std::uint64_t> since = unix_bytes_since_reset();
  if (!since) return std::nullopt;
  // A concurrent read can overwrite a reset, so one counts only once the counter is seen to have gone back.
  if (unix_bytes_before_reset_ + *since < last) unix_bytes_before_reset_ = last;
  if (*since >= reset_peek_offset_after) {
    change_socket(*this, cookie_,
                  [](int socket) { set_option(socket, SOL_SOCKET, SO_PEEK_OFF, peek_offset_start); });
  }
  return unix_bytes_before_reset_ + *since;
}

std::optional<std::uint64_t> WatchedSocket::unix_bytes_since_reset() const {
  const int offset = get_option(descriptor_, SO_PEEK_OFF).value_or(-1);
  if (!open()) return std::nullopt;
  return offset < 0 ? 0 : peek_offset_start - offset;
}

std::optional<std::uint64_t> WatchedSocket::tcp_bytes_read(std::uint64_t last) const {
  tcp_info info{};
  socklen_t size = sizeof info;
  int unread = 0;
  if (getsockopt(descriptor_, IPPROTO_TCP, TCP_INFO, &info, &size) == 0) {
    // Most sockets are idle, and then one system call is enough.
    if (info.tcpi_bytes_received == last) return last;
    ioctl(descriptor_, SIOCINQ, &unread);
  }
  if (!open()) return std::nullopt;
  return info.tcpi_bytes_received - std::min<std::uint64_t>(info.tcpi_bytes_received, unread);
}

void WatchedSocket::pause_input(bool paused) const {
  if (!unix_)
    change_socket(*this, cookie_, [&](int socket) { set_min_ttl(socket, paused ? highest_ttl : 0); });
}

bool WatchedSocket::disconnect() const {
  return change_socket(*this, cookie_, [this](int socket) {
    shutdown(socket, SHUT_RDWR);
    // A peer whose input was paused would otherwise get no reset, and go on retransmitting.
    if (!unix_) set_min_ttl(socket, 0);
  });
}

}  // namespace fairlane::net
