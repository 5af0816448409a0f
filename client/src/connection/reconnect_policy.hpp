#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <optional>
#include <random>

#include "client/src/base/time.hpp"
#include "client/src/connection/call_result.hpp"

namespace fairlane::detail {

// Decides when to try the broker again, and when to give up.
class ReconnectPolicy {
 public:
  explicit ReconnectPolicy(const ConnectionOptions& options);

  // A call is being opened. Returns how long it may take to reach the broker.
  Time attempt(Time now);
  // The call is on the wire. That alone does not end an outage: a broker that is shutting down takes calls.
  void connected(Time now) {
    connected_at_ = now;
    has_connected_ = true;
  }
  // The broker did useful work, or nothing waits for it any longer.
  void end();
  // The call failed. Returns when to open the next, or nothing when it is time to give up.
  //
  // A TLS misconfiguration is final at once if no connection has ever succeeded. Later it may be a
  // half-finished certificate rotation, so the call is retried, and TLS is diagnosed only to explain giving
  // up. The diagnosis may take a second.
  std::optional<Time> failed(const CallResult& why, Time now);

  // The error to give up with.
  Status error() const;

 private:
  bool was_healthy(const CallResult& why, Duration lasted) const;

  const ConnectionOptions& options_;
  std::optional<Time> began_;
  std::optional<Time> connected_at_;
  // Zero until a failure.
  Duration backoff_{};
  CallResult last_ = no_answer();
  // How long the last failed call had been connected.
  Duration lasted_{};
  int extra_calls_ = 0;
  bool has_connected_ = false;
  Status tls_error_;
  std::minstd_rand jitter_;
};

}  // namespace fairlane::detail
