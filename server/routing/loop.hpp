#pragma once

#include <functional>
#include <memory>
#include <string>

#include "server/access/tls_files.hpp"
#include "server/routing/leg.hpp"

namespace fairlane::routing {

// One transport thread. Only post() is for other threads.
class Loop {
 public:
  using Task = std::function<void()>;

  struct Destination {
    std::string address;
    std::shared_ptr<const access::TlsClient> tls;
    // Each has connections of its own, so the other broker's limits on them hit no other client.
    std::string client;
  };

  virtual ~Loop() = default;

  // Tasks run in order, after the current event. Its own thread posts without a lock or a wake-up.
  virtual void post(Task task) = 0;
  virtual void after(model::Duration delay, Task task) = 0;
  // Null once it is closed.
  virtual LegRef dial(const Destination& destination, const char* path, Headers headers) = 0;
  // Drops the timers, and from now on what other threads post.
  virtual void close() = 0;
};
using LoopRef = std::shared_ptr<Loop>;

}  // namespace fairlane::routing
