#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <string>

#include <gtest/gtest.h>

#include "server/net/connections.hpp"

namespace fairlane::net {

inline constexpr std::uint64_t mib = 1 << 20;
inline constexpr std::uint64_t piece_bytes = 16 << 10;
inline constexpr std::uint64_t large_process = 1ULL << 40;

// Both ends of a real connection. The test plays gRPC's part: it reads from the server's end and closes it.
struct Link {
  // Over TCP on loopback.
  Link(Connections& connections, const std::string& host, int number)
      : client(socket(AF_INET, SOCK_STREAM, 0)) {
    sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    auto* generic = reinterpret_cast<sockaddr*>(&address);
    socklen_t size = sizeof address;
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    EXPECT_TRUE(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
                getsockname(listener, generic, &size) == 0 && connect(client, generic, size) == 0);
    server = accept(listener, nullptr, nullptr);
    close(listener);
    const std::string name = host + ":" + std::to_string(number);
    connections.add(server, host, name);
    connection = connections.find(name);
  }
  // Over a Unix socket.
  explicit Link(Connections& connections) {
    std::array<int, 2> ends{};
    EXPECT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
    client = ends[0];
    server = ends[1];
    connection = connections.add_unix(server);
  }
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() {
    close(client);
    close(server);
  }

  // The client sends, and the server reads it all.
  void transfer(std::uint64_t bytes) const {
    std::string piece(piece_bytes, 'x');
    for (; bytes > 0; bytes -= piece.size()) {
      ASSERT_EQ(send(client, piece.data(), piece.size(), 0), piece.size());
      ASSERT_EQ(recv(server, piece.data(), piece.size(), MSG_WAITALL), piece.size());
    }
  }
  bool disconnected() const { return send(server, "x", 1, MSG_NOSIGNAL) < 0; }

  int client = -1;
  int server = -1;
  ConnectionRef connection;
};

}  // namespace fairlane::net
