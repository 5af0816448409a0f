#pragma once

#include <cstdint>
#include <optional>

namespace fairlane::net {

// A socket that gRPC owns. gRPC does not tell when it closes one, and the descriptor may then mean
// anything else, so each use checks the kernel's unique number for the socket.
class WatchedSocket {
 public:
  WatchedSocket() = default;
  explicit WatchedSocket(int descriptor);

  // The kernel counts the bytes of a TCP socket alone, so the process's recvmsg() reports each read here.
  static void note_read(int descriptor, std::uint64_t bytes);

  int descriptor() const { return descriptor_; }
  bool open() const;
  // How much its owner has read from it. Nothing once it is closed.
  std::optional<std::uint64_t> bytes_read(std::uint64_t last) const;
  // Breaks the connection, which its owner then closes. False if it was closed already.
  bool disconnect() const;

 private:
  int descriptor_ = -1;
  std::uint64_t cookie_ = 0;
};

}  // namespace fairlane::net
