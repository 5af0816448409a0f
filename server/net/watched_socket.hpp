#pragma once

#include <atomic>
#include <cstdint>
#include <optional>

namespace fairlane::net {

// A socket that gRPC owns. gRPC does not say when it closes one, and the descriptor may then be reused for
// anything. So every method first checks the socket's cookie, a number that the kernel never reuses.
// Any thread may call them.
class WatchedSocket {
 public:
  WatchedSocket() = default;
  // Nothing must have been read from it yet.
  explicit WatchedSocket(int descriptor);

  int descriptor() const { return descriptor_; }
  bool open() const;

  // How many bytes gRPC has read from it, or nothing once it is closed. `last` is the latest result of
  // update_bytes_read(). The count can be too low, but is never too high.
  std::optional<std::uint64_t> bytes_read(std::uint64_t last) const;
  // The same, and it keeps a Unix socket's counter from running out. Only one thread may call this.
  std::optional<std::uint64_t> update_bytes_read(std::uint64_t last);

  // While input is paused the kernel drops the peer's packets, and TCP sends them again later. gRPC can still
  // read what had arrived before. This has no effect on a Unix socket.
  void pause_input(bool paused) const;
  // Breaks the connection, and gRPC then closes the socket. Returns false if it was closed already.
  bool disconnect() const;

 private:
  std::optional<std::uint64_t> unix_bytes_since_reset() const;
  std::optional<std::uint64_t> tcp_bytes_read(std::uint64_t last) const;

  const int descriptor_ = -1;
  const std::uint64_t cookie_ = 0;
  const bool unix_ = false;
  std::atomic<std::uint64_t> unix_bytes_before_reset_{0};
};

}  // namespace fairlane::net
