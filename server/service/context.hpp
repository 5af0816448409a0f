#pragma once

#include <atomic>
#include <memory>
#include <tuple>
#include <vector>

#include "common/check.hpp"
#include "server/service/rights.hpp"
#include "server/service/worker.hpp"

namespace fairlane::service {

// Work that a call has begun, and that must not outlive it. Its methods run on the call's loop.
class Pending {
 public:
  virtual ~Pending() = default;
  // It may be called twice, and after the work has finished.
  virtual void cancel() = 0;
  virtual bool finished() const = 0;
  // Ends the work if it is on a partition that this broker can no longer be sure to own.
  virtual void check_ownership() {}
};

// One call of a client, as the service sees it. A front end makes one for each call, passes it to the
// operations, and closes it when the call is over.
//
// Operations are started on the worker's loop. They may answer on any thread, so that a shard can write to
// the client without a hand-off.
class Context : public std::enable_shared_from_this<Context> {
 public:
  Context(Worker& its_worker, Caller who, std::shared_ptr<TransitAccount> its_account = nullptr)
      : worker(its_worker), caller(std::move(who)), account(std::move(its_account)), loop_(worker.loop) {}

  // Cancels what is pending. The service drops the tasks that it has scheduled for the call.
  void close();
  void track(std::shared_ptr<Pending> pending);
  // A move closes a partition for a moment. If that is the refusal, this runs `again` in a while and returns
  // true. It gives up after some seconds.
  bool retry_after_move(const Refusal& refusal, EventLoop::Task again);
  EventLoop::Task after(Duration delay, EventLoop::Task task);
  void check_thread() const { FAIRLANE_CHECK(loop_->thread.is_current()); }

  // The rest is for any thread.
  bool closed() const { return closed_; }
  // When the broker has lost touch with etcd.
  void check_ownership();
  void post(EventLoop::Task task);
  // A callback for any thread, which runs `handler` on the loop.
  template <class Handler>
  auto on_loop(Handler handler) {
    return [self = shared_from_this(), handler = std::move(handler)](auto... arguments) {
      self->post([handler, kept = std::tuple(std::move(arguments)...)]() mutable {
        std::apply(handler, std::move(kept));
      });
    };
  }

  Worker& worker;
  const Caller caller;
  const std::shared_ptr<TransitAccount> account;
  Rights rights{caller};

 private:
  EventLoop::Task unless_closed(EventLoop::Task task);

  // A shard may still answer once the worker is gone.
  const std::shared_ptr<EventLoop> loop_;
  std::atomic<bool> closed_{false};
  std::vector<std::shared_ptr<Pending>> pending_;
  std::optional<Time> retry_until_;
};
using ContextRef = std::shared_ptr<Context>;

}  // namespace fairlane::service
