#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "server/net/connections.hpp"
#include "server/net/input_throttle.hpp"

namespace fairlane::net {

// Keeps the memory in transit within its limit, and disconnects the connections that are closing.
//
// One thread measures all connections, while there are any. The other runs the InputThrottle, while there is
// input. That one uses little processor time, so the scheduler runs it promptly even on a busy machine.
class ConnectionMonitor {
 public:
  // The measuring thread calls `end_calls` after it has marked connections as closing or uses as ending.
  ConnectionMonitor(Connections& connections, std::function<void()> end_calls);
  ~ConnectionMonitor();

  // A connection must be added before gRPC gets its socket.
  void add(const ConnectionRef& connection);

 private:
  void run_measurements();
  void run_throttle();

  Connections& connections_;
  const std::function<void()> end_calls_;
  InputThrottle throttle_;

  std::mutex mutex_;
  std::condition_variable changed_;
  bool has_connections_ = false;
  std::atomic<bool> stopping_{false};
  std::thread measuring_thread_;
  std::thread throttle_thread_;
};

}  // namespace fairlane::net
