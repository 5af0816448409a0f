#include "server/net/intake.hpp"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <thread>
#include <utility>

#include "server/net/watched_socket.hpp"

namespace fairlane::net::intake {
namespace {

// Threads report in steps, so that they rarely write to the cache line that they share.
constexpr std::int64_t report_bytes = 256 << 10;
// The reader may hold a lock of gRPC's that the watch needs.
constexpr int longest_wait_ms = 250;

std::atomic<std::int64_t> allowed{unlimited};
thread_local std::int64_t unreported = 0;

void note_read(std::int64_t bytes) {
  if ((unreported += bytes) < report_bytes) return;
  allowed -= std::exchange(unreported, 0);
  for (int waited = 0; allowed < 0 && waited < longest_wait_ms; ++waited)
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

}  // namespace

void allow(std::int64_t bytes) { allowed = bytes; }

}  // namespace fairlane::net::intake

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the system's names are reserved.
extern "C" ssize_t recvmsg(int socket, msghdr* message, int flags) {
  const ssize_t bytes = syscall(SYS_recvmsg, socket, message, flags);
  if (bytes <= 0) return bytes;
  fairlane::net::WatchedSocket::note_read(socket, bytes);
  fairlane::net::intake::note_read(bytes);
  return bytes;
}
