#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <string_view>
#include <vector>

#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/frontend/grpc/calls/caller.hpp"
#include "server/frontend/grpc/calls/stream.hpp"
#include "server/runtime/command_sender.hpp"
#include "server/wire/publish_scanner.hpp"

namespace fairlane::frontend {

// What one transport thread keeps for its calls. Only that thread uses the port and the scanner.
struct Worker {
  Worker(runtime::Broker& served, CallRegistry& calls, int numa_node)
      : broker(served),
        registry(calls),
        port(served, numa_node),
        scanner(served.settings().max_message_bytes, served.settings().max_request_batches,
                served.settings().max_name_bytes) {}

  runtime::Broker& broker;
  CallRegistry& registry;
  runtime::CommandSender port;
  PublishScanner scanner;
  // For what the broker itself sends, to which the limits on requests do not apply.
  PublishScanner own_scanner{UINT32_MAX};

  PublishScanner& scanner_for(const Caller& caller) {
    return caller.credentials.internal ? own_scanner : scanner;
  }
};

// One RPC, from its first request to its status.
//
// Two threads meet here: the call's transport thread, which brings the stream's events, and a shard, which
// brings answers. Either changes the state under the lock and then calls pump(), which starts whatever
// can start. So an idle stream is written to straight from the shard, with no hand-off, and a busy one
// by its transport thread.
class Call : public std::enable_shared_from_this<Call> {
 public:
  struct Setup {
    Worker& worker;
    std::unique_ptr<Stream> stream;
    std::string_view rpc;
    Caller caller;
  };

  // It decides what a call may do while the broker winds down.
  enum class Acks : std::uint8_t { never, also, only };

  explicit Call(Setup setup);
  virtual ~Call();

  virtual Acks acks() const { return Acks::never; }
  // Whether it has a use for the owner of a request.
  virtual bool forwards() const { return false; }
  const Caller& caller() const { return caller_; }
  const std::string& client() const { return caller_.client; }
  std::string_view rpc() const { return rpc_; }
  model::Purpose purpose() const { return purpose_; }

  // The stream's events, on the transport thread.
  virtual void start();
  void on_request(const Rope& request, const Frame::Owner& owner = nullptr);
  // For one that is too large or cannot be decompressed.
  void on_bad_request(model::Refusal refusal);
  // A half-close, or the stream has broken: gRPC does not tell which.
  void on_end_of_requests();
  void on_written(bool ok);
  void on_wake();
  // The call has finished or was cancelled.
  void on_closed();

  // Before start(): no request is read until let_go().
  void hold_back() { held_back_ = true; }
  void let_go();

  // From any thread: end with UNAVAILABLE, after the answers that are due.
  virtual void shut_down();
  // From any thread: end at once if the caller is no longer allowed what it is doing.
  void review();

 protected:
  using Lock = std::unique_lock<std::mutex>;

  // These run on the transport thread, without the lock; a pump follows.
  virtual void handle(const Rope& request, const Frame::Owner& owner) = 0;
  virtual void handle_end_of_requests() = 0;
  virtual void handle_bad_request(model::Refusal refusal) { refuse_call(std::move(refusal)); }
  // After a write or a wake.
  virtual void handle_progress() {}
  // The last of them. It is the broker that ended a `blameless` call.
  virtual void handle_close(bool /*blameless*/) {}

  // These run on any thread, with the lock.
  virtual bool wants_request() const = 0;
  virtual std::optional<Frame> take_response() = 0;
  // Whether the status has to wait for something that is still to come.
  virtual bool answers_due() const = 0;
  // Of requests that are not stored yet, and responses that are not written yet.
  virtual std::uint64_t held_bytes() const { return 0; }

  [[nodiscard]] Lock lock() { return Lock(mutex_); }
  void pump(Lock lock);

  // With the lock. After end(), no request is read, and the first outcome stands.
  void end(const Lock& lock, model::Outcome refusal);
  // For the refusal of a request that came before the one that decided the outcome.
  void overrule(const Lock& lock, model::Refusal refusal);
  bool ending(const Lock&) const { return ending_; }
  bool writing(const Lock&) const { return writing_; }
  void send_headers(const Lock&, Headers headers) { headers_ = std::move(headers); }
  void request_wake(const Lock&) { wake_wanted_ = true; }

  void refuse_call(model::Refusal refusal) { end(lock(), std::move(refusal)); }

  // Without the lock. A right that permit() has allowed is checked again by each review().
  model::Outcome permit(access::Right right, std::string_view queue);
  model::Outcome check_right(access::Right right, std::string_view queue);
  // Naming a dead-letter queue puts messages into it, and may create it.
  model::Outcome check_dead_letter_target(const std::string& queue, bool exists);
  access::GrantRef grant();
  runtime::Broker::Visible allowed(access::Right right);
  const config::Settings& settings() const { return worker_.broker.settings(); }
  // The queue, or in a cluster the partition of the call's target.
  model::Result<runtime::QueueRef> find(std::string_view queue);
  // For publishing and consuming.
  model::Result<runtime::QueueRef> find_or_create(access::Right right, std::string_view queue);

  // The queue, or null after refusing the call.
  runtime::QueueRef queue_or_refuse(model::Result<runtime::QueueRef> found);

  template <class Derived>
  std::shared_ptr<Derived> share(Derived* self) {
    return {shared_from_this(), self};
  }

  Worker& worker_;
  Caller caller_;

 private:
  struct Use {
    access::Right right;
    std::string queue;
  };

  bool released();
  void release();
  void leave();
  model::Outcome admit();
  // With the lock.
  model::Outcome objection();
  void abort(const Lock& lock, model::Refusal why);
  bool fenced_off() const;
  void report_transit();
  void report_buffering();

  const std::unique_ptr<Stream> stream_;
  const std::string_view rpc_;
  const model::Purpose purpose_;

  // The transport thread's.
  model::Time last_request_at_;

  std::mutex mutex_;
  std::optional<Headers> headers_;
  model::Outcome refusal_;
  access::GrantRef grant_;
  // The last two: a publish stream may wait on one queue with a request for the next.
  std::vector<Use> uses_;
  // Of its target. Nothing is written once the broker no longer speaks for it.
  runtime::QueueRef partition_;
  bool held_back_ = false;
  std::uint64_t unwritten_bytes_ = 0;
  std::int64_t reported_transit_ = 0;
  // What gRPC may have received for it and not passed on.
  std::int64_t may_buffer_ = 0;
  bool has_request_ = false;
  bool left_ = false;
  // It counts against its client's memory.
  bool entered_ = false;
  // It ends without its answers.
  bool aborted_ = false;
  // handle_close() has had its turn.
  bool released_ = false;
  // Set until the request has been handled, and for good after the last.
  bool reading_ = false;
  bool writing_ = false;
  bool wake_wanted_ = false;
  bool waking_ = false;
  bool ending_ = false;
  bool finished_ = false;
  bool closed_ = false;
};

}  // namespace fairlane::frontend
