#pragma once

#include <functional>
#include <memory>

#include "server/model/owner_thread.hpp"
#include "server/model/types.hpp"

namespace fairlane::service {

// One thread of a front end, as the service uses it. Only post() is for other threads.
class EventLoop {
 public:
  using Task = std::function<void()>;

  virtual ~EventLoop() = default;

  // The task runs after the current event. Those that one thread posts run in order.
  virtual void post(Task task) = 0;
  // Calling the result drops the task, if it has not run yet.
  virtual Task after(model::Duration delay, Task task) = 0;

  // The loop's thread claims it before it runs anything.
  model::OwnerThread thread;
};

}  // namespace fairlane::service
