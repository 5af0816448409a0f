#pragma once

#include <fairlane/connection.hpp>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "client/src/connection/call_result.hpp"

namespace fairlane::detail {

// What a connection is for. Without a queue any broker is as good as another.
struct Destination {
  std::string queue;
  std::string source;
};

// Finds the broker to connect to, when there are several addresses: it asks one of them who has the queue,
// and falls back on that one if it cannot reach the owner.
class BrokerLocator {
 public:
  struct Target {
    std::string address;
    // If it is not empty, this is to be sent to Broker.Locate in place of the real call.
    std::string question;
  };

  BrokerLocator(const ConnectionOptions& options, const Destination& destination);

  bool has_choice() const { return servers_.size() > 1; }
  // For a new connection. Each starts at another address than the last.
  Target first();
  void answered(std::string_view locate_response);
  // The call at the last stop has ended. Returns nothing if that is for the user to know.
  std::optional<Target> next(const CallResult& ending);

 private:
  enum class Stage { asking, at_owner, at_server };

  Target try_another();

  ConnectionOptions options_;
  std::vector<std::string> servers_;
  std::string question_;
  std::size_t current_;
  std::size_t untried_ = 0;
  Stage stage_ = Stage::at_server;
  std::string owner_;
};

}  // namespace fairlane::detail
