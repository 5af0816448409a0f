#pragma once

#include <fairlane/connection.hpp>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "client/src/connection/call_result.hpp"

namespace fairlane::detail {

// The queue and source that a connection will serve. Without a queue, any broker will do.
struct Destination {
  std::string queue;
  std::string source;
};

// Chooses the broker to connect to when there are several addresses. It asks one of them which broker owns
// the queue, and uses the one that it asked if the owner cannot be reached.
class BrokerLocator {
 public:
  struct Target {
    std::string address;
    // If this is not empty, it must be sent to Broker.Locate in place of the real call.
    std::string locate_request;
  };

  BrokerLocator(const ConnectionOptions& options, const Destination& destination);

  bool has_several_servers() const { return servers_.size() > 1; }
  // The first target of a new connection. Successive connections start at different addresses.
  Target first();
  void answered(std::string_view locate_response);
  // The target to try after the call to the previous one has ended. Returns nothing if the result should be
  // reported to the user.
  std::optional<Target> next(const CallResult& result);

 private:
  enum class Stage { locating, at_owner, at_server };

  Target try_another();

  ConnectionOptions options_;
  std::vector<std::string> servers_;
  std::string locate_request_;
  std::size_t current_;
  std::size_t untried_ = 0;
  Stage stage_ = Stage::at_server;
  std::string owner_;
};

}  // namespace fairlane::detail
