// gRPC tells a call which peer it comes from and nothing else of its connection. But one address and port
// can have a connection to each address of this machine. So the program has its own getpeername(), which
// can give gRPC another name for a socket.
#pragma once

namespace fairlane::net {

// While it exists, this thread finds "unix:DESCRIPTOR" as the peer of that socket.
class PeerNamedByDescriptor {
 public:
  explicit PeerNamedByDescriptor(int descriptor);
  PeerNamedByDescriptor(const PeerNamedByDescriptor&) = delete;
  PeerNamedByDescriptor& operator=(const PeerNamedByDescriptor&) = delete;
  ~PeerNamedByDescriptor();
};

}  // namespace fairlane::net
