#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "server/net/connections.hpp"

namespace fairlane::net {

// Keeps the memory in transit within its limit, for as long as there are connections. It has a thread of its
// own, because one that hands a connection to gRPC may be kept reading that.
class TransitWatch {
 public:
  TransitWatch(Connections& connections, std::function<void()> end_calls);
  ~TransitWatch();

  // After a connection was added.
  void wake();

 private:
  void run(Connections& connections, std::function<void()> end_calls);

  std::mutex mutex_;
  std::condition_variable changed_;
  bool wanted_ = false;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace fairlane::net
