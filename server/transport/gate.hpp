#pragma once

#include <functional>
#include <memory>

#include <absl/status/statusor.h>

#include "server/config/settings.hpp"
#include "server/transport/call_registry.hpp"

namespace fairlane::transport {

// The listening sockets. One thread accepts connections and hands them to gRPC, and another watches them.
// gRPC's own listener can neither limit nor close a connection.
class Gate {
 public:
  enum class Family : std::uint8_t { tcp, unix_domain };
  using HandOver = std::function<void(int listener, int connection, Family family)>;

  static absl::StatusOr<std::unique_ptr<Gate>> listen(const config::Settings& settings,
                                                      CallRegistry& registry);
  // Stops listening. The connections stay.
  virtual ~Gate() = default;

  // With the port that was really bound.
  virtual config::Address address() const = 0;
  virtual void open(HandOver hand_over) = 0;
};

}  // namespace fairlane::transport
