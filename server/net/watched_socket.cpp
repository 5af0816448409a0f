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
#include <array>
#include <atomic>

namespace fairlane::net {
namespace {

// By descriptor: one more than what has been read from a Unix socket, and zero for a TCP socket. Pages that
// are never written take no memory.
std::array<std::atomic<std::uint64_t>, 1 << 20> unix_reads;

std::atomic<std::uint64_t>* unix_reads_of(int descriptor) {
  const auto index = static_cast<std::size_t>(descriptor);
  return index < unix_reads.size() && unix_reads[index].load(std::memory_order_relaxed) != 0
             ? &unix_reads[index]
             : nullptr;
}

// Zero for what is no socket. Sandboxes that have no cookies still number their sockets' inodes.
std::uint64_t cookie_of(int descriptor) {
  std::uint64_t cookie = 0;
  socklen_t size = sizeof cookie;
  if (getsockopt(descriptor, SOL_SOCKET, SO_COOKIE, &cookie, &size) == 0) return cookie;
  struct stat status {};
  return fstat(descriptor, &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

}  // namespace

WatchedSocket::WatchedSocket(int descriptor) : descriptor_(descriptor), cookie_(cookie_of(descriptor)) {
  int domain = 0;
  socklen_t size = sizeof domain;
  if (getsockopt(descriptor, SOL_SOCKET, SO_DOMAIN, &domain, &size) == 0 &&
      descriptor < std::ssize(unix_reads))
    unix_reads[descriptor] = domain == AF_UNIX ? 1 : 0;
}

void WatchedSocket::note_read(int descriptor, std::uint64_t bytes) {
  if (auto* total = unix_reads_of(descriptor)) total->fetch_add(bytes, std::memory_order_relaxed);
}

bool WatchedSocket::open() const { return cookie_ != 0 && cookie_of(descriptor_) == cookie_; }

std::optional<std::uint64_t> WatchedSocket::bytes_read(std::uint64_t last) const {
  if (const auto* total = unix_reads_of(descriptor_)) {
    const std::uint64_t bytes = *total - 1;
    return open() ? std::optional(bytes) : std::nullopt;
  }
  tcp_info info{};
  socklen_t size = sizeof info;
  int unread = 0;
  if (getsockopt(descriptor_, IPPROTO_TCP, TCP_INFO, &info, &size) == 0) {
    // Most are idle, and one system call tells so.
    if (info.tcpi_bytes_received == last) return last;
    ioctl(descriptor_, SIOCINQ, &unread);
  }
  if (!open()) return std::nullopt;
  return info.tcpi_bytes_received - std::min<std::uint64_t>(info.tcpi_bytes_received, unread);
}

bool WatchedSocket::disconnect() const {
  if (!open()) return false;
  // The copy cannot change its meaning between the check and the shutdown.
  const int copy = fcntl(descriptor_, F_DUPFD_CLOEXEC, 0);
  const bool same = cookie_of(copy) == cookie_;
  if (same) shutdown(copy, SHUT_RDWR);
  close(copy);
  return same;
}

}  // namespace fairlane::net
