#pragma once

#include <functional>
#include <memory>

#include <absl/status/statusor.h>

#include "server/config/settings.hpp"
#include "server/net/connections.hpp"

namespace fairlane::net {

// The listening sockets. A thread accepts connections, registers them with a ConnectionMonitor and hands them
// to gRPC. The broker does this itself because gRPC's own listener can neither limit nor close a connection.
class Acceptor {
 public:
  enum class Family : std::uint8_t { tcp, unix_domain };
  using HandOver = std::function<void(int listener, int connection, Family family)>;

  // `end_calls` must end the calls of the connections that are closing. It runs on the monitor's thread.
  static absl::StatusOr<std::unique_ptr<Acceptor>> listen(const config::Settings& settings,
                                                          Connections& connections,
                                                          std::function<void()> end_calls);
  // Stops listening and monitoring. The connections stay open.
  virtual ~Acceptor() = default;

  // The address, with the port that was actually bound.
  virtual config::Address address() const = 0;
  virtual void open(HandOver hand_over) = 0;
  // Closes the listening sockets. The connections are still monitored.
  virtual void stop_listening() = 0;
};

}  // namespace fairlane::net
