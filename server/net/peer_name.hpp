// All that gRPC tells a call about its connection is the peer's address and port. Those are not unique,
// because one peer address and port can connect to each of the broker's addresses. So the program replaces
// getpeername(), and gives gRPC a different name for the second such socket.
#pragma once

namespace fairlane::net {

// While this exists, getpeername() on the current thread reports "unix:DESCRIPTOR" as the peer of that
// socket.
class PeerNamedByDescriptor {
 public:
  explicit PeerNamedByDescriptor(int descriptor);
  PeerNamedByDescriptor(const PeerNamedByDescriptor&) = delete;
  PeerNamedByDescriptor& operator=(const PeerNamedByDescriptor&) = delete;
  ~PeerNamedByDescriptor();
};

}  // namespace fairlane::net
