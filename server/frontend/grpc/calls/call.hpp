#pragma once

#include <memory>
#include <mutex>
#include <optional>

#include "server/frontend/grpc/calls/call_registry.hpp"
#include "server/frontend/grpc/calls/caller.hpp"
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/stream.hpp"
#include "server/service/context.hpp"
#include "server/wire/publish_scanner.hpp"

namespace fairlane::frontend {

// What one transport thread keeps for its calls.
struct ThreadState {
  ThreadState(service::Worker& its_worker, CallRegistry& calls)
      : worker(its_worker),
        registry(calls),
        scanner(worker.broker.settings().max_message_bytes, worker.broker.settings().max_request_batches,
                worker.broker.settings().max_name_bytes) {}

  service::Worker& worker;
  CallRegistry& registry;
  wire::PublishScanner scanner;
  // For another broker's dead letters, to which the limits on requests do not apply.
  wire::PublishScanner unlimited_scanner{UINT32_MAX};
};

struct CallSetup {
  ThreadState& thread;
  std::unique_ptr<Stream> stream;
  const Method& method;
  Caller caller;
};

// One RPC, from its first request to its status. It admits the caller and drives the stream. A subclass
// decodes the requests, calls the service and encodes its answers.
//
// Two threads meet here: the call's transport thread, which brings the stream's events, and a shard, which
// brings answers. Either changes the state under the lock and then calls pump(), which starts whatever can
// start. So an idle stream is written to straight from the shard, with no hand-off, and a busy one by its
// transport thread.
class Call : public std::enable_shared_from_this<Call> {
 public:
  explicit Call(CallSetup setup);
  virtual ~Call();

  const Method& method() const { return method_; }
  const Caller& caller() const { return caller_; }
  Purpose purpose() const;
  const service::ContextRef& context() const { return context_; }
  const config::Settings& settings() const { return thread_.worker.broker.settings(); }
  const CallRegistry& registry() const { return thread_.registry; }
  // Passes the request to `use`, unless it is refused. On the transport thread.
  Outcome scan(const Rope& request, const Frame::Owner& owner,
               const std::function<void(const PublishRequestRef&)>& use,
               wire::PublishScanner::Depth depth = wire::PublishScanner::Depth::messages);

  // The stream's events, on the transport thread. `owner` keeps the request's bytes alive.
  void start();
  void on_request(const Rope& request, const Frame::Owner& owner);
  // For one that is too large or cannot be decompressed.
  void on_bad_request(Refusal refusal);
  // A half-close, or the stream has broken: gRPC does not tell which.
  void on_end_of_requests();
  void on_written(bool ok);
  // The call has finished or was cancelled.
  void on_closed();

  // From any thread: end with UNAVAILABLE, after the answers that are due.
  void shut_down();
  // From any thread: end at once if the caller is no longer allowed what it is doing.
  void review();

 protected:
  using Lock = std::unique_lock<std::mutex>;

  // These run on the transport thread, without the lock; a pump follows.
  virtual void handle(const Rope& request, const Frame::Owner& owner) = 0;
  virtual void handle_end_of_requests() = 0;
  virtual void handle_bad_request(Refusal refusal) { end(lock(), std::move(refusal)); }
  virtual void handle_shutdown() { end(lock(), shutting_down()); }
  // After a write, and after request_progress().
  virtual void handle_progress() {}
  // The last of them. It is the broker that ended a `blameless` call.
  virtual void handle_close(bool /*blameless*/) {}

  // These run on any thread, with the lock.
  virtual bool wants_request() const = 0;
  virtual std::optional<Frame> take_response() = 0;
  // Whether the status has to wait for something that is still to come.
  virtual bool answers_due() const = 0;
  // Of the responses that have not been taken.
  virtual std::uint64_t unsent_bytes() const { return 0; }

  [[nodiscard]] Lock lock() { return Lock(mutex_); }
  void pump(Lock lock);

  // After end(), no request is read, and the first outcome stands.
  void end(const Lock& lock, Outcome outcome);
  bool ending(const Lock&) const { return stage_ != Stage::open; }
  bool writing(const Lock&) const { return writing_; }
  void send_headers(const Lock&, wire::Metadata headers) { headers_ = std::move(headers); }
  void request_progress(const Lock& lock);

  template <class Derived>
  std::shared_ptr<Derived> share(Derived* self) {
    return {shared_from_this(), self};
  }

 private:
  enum class Stage : std::uint8_t {
    open,
    // It has its outcome, and still sends the answers that are due.
    ending,
    // It ends without those, once the transport thread has cancelled its work.
    aborting,
    // The status is on its way.
    finished,
    closed,
  };
  // A read counts as under way until its request has been handled, and for good after the last.
  enum class Input : std::uint8_t { unread, reading_first, idle, reading };
  // Whether it counts against the limits on calls and connections.
  enum class Admission : std::uint8_t { none, admitted, left };
  class Account;

  Outcome admit();
  void progress();
  void release(bool blameless);
  void leave();
  // These need the lock.
  Outcome objection();
  void report_memory();

  ThreadState& thread_;
  const std::unique_ptr<Stream> stream_;
  const Method& method_;
  const Caller caller_;
  const std::shared_ptr<Account> account_;
  const service::ContextRef context_;
  // The transport thread's.
  Time last_request_at_;

  std::mutex mutex_;
  Stage stage_ = Stage::open;
  Input input_ = Input::unread;
  Admission admission_ = Admission::none;
  bool writing_ = false;
  bool progress_requested_ = false;
  std::optional<wire::Metadata> headers_;
  Outcome outcome_;
  std::uint64_t writing_bytes_ = 0;
  service::HeldBytes held_;
  // What gRPC may have received for it and not passed on.
  std::int64_t may_buffer_ = 0;
};

// Method::create for a subclass.
template <class Derived>
std::shared_ptr<Call> make_call(CallSetup setup) {
  return std::make_shared<Derived>(std::move(setup));
}

}  // namespace fairlane::frontend
