// Transport threads and streams without gRPC, so that ThreadSanitizer sees everything between a request's
// bytes and a response's.
#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>

#include <gtest/gtest.h>

#include "server/frontend/grpc/calls/call.hpp"
#include "tests/server/service/test_broker.hpp"

namespace fairlane::testing {

class FakeTransport {
 public:
  // It is the broker's worker of that index.
  FakeTransport(TestBroker& broker, std::size_t index, frontend::CallRegistry& registry)
      : state(*broker.workers[index], registry), broker_(broker) {}
  // It stops all workers, when every event has run.
  ~FakeTransport() { broker_.stop(); }

  void post(std::function<void()> event) const { state.worker.loop->post(std::move(event)); }

  frontend::ThreadState state;

 private:
  TestBroker& broker_;
};

// The client's end of a call. Destroying it cancels the call.
class FakeCall {
 public:
  FakeCall(FakeTransport& transport, std::string_view rpc, const std::string& client = "client")
      : wire_(std::make_shared<Wire>(transport)) {
    // Where there is authentication, a client's name is its token.
    frontend::CallRegistry& registry = transport.state.registry;
    const frontend::Method& method = frontend::method_named(rpc);
    wire_->call = method.create({transport.state, std::make_unique<ServerEnd>(wire_), method,
                                 frontend::identify({"ipv4:127.0.0.1:1", client, {access::digest_of(client)}},
                                                    *registry.policy(), registry.connections)});
    wire_->complete([](frontend::Call& call) { call.start(); });
  }
  ~FakeCall() { cancel(); }

  void send(std::string request) {
    change([&] { wire_->requests.push_back(std::move(request)); });
  }
  void half_close() {
    change([&] { wire_->half_closed = true; });
  }
  // While it is not reading, a write does not complete.
  void set_reading(bool reading) {
    change([&] { wire_->client_reads = reading; });
  }
  // As in gRPC, a pending read fails before the call is reported closed.
  void cancel() {
    change([&] { wire_->broken = true; });
  }

  // Empty once the call has ended.
  std::optional<std::string> receive() {
    std::unique_lock lock = wait([&] { return !wire_->responses.empty() || !wire_->call; });
    if (wire_->responses.empty()) return std::nullopt;
    std::string response = std::move(wire_->responses.front());
    wire_->responses.pop_front();
    return response;
  }

  // Waits for the end. Empty means OK.
  std::optional<model::Reason> status() {
    const std::unique_lock lock = wait([&] { return !wire_->call; });
    return wire_->refusal;
  }

  std::size_t unread_requests() {
    const std::lock_guard lock(wire_->mutex);
    return wire_->requests.size();
  }

 private:
  struct Wire {
    explicit Wire(FakeTransport& on) : transport(on) {}

    void complete(std::function<void(frontend::Call&)> event) {
      transport.post([to = call, event = std::move(event)] { event(*to); });
    }

    void progress() {
      if (call && reading && !requests.empty() && !broken) {
        complete([request = std::make_shared<std::string>(std::move(requests.front()))](frontend::Call& to) {
          to.on_request(model::Rope(*request), request);
        });
        requests.pop_front();
        reading = false;
      } else if (call && reading && (half_closed || broken)) {
        complete([](frontend::Call& to) { to.on_end_of_requests(); });
        reading = false;
      }
      if (call && writing && (client_reads || broken)) {
        complete([ok = !broken](frontend::Call& to) { to.on_written(ok); });
        writing = false;
      }
      if (call && (broken || finished)) {
        complete([](frontend::Call& to) { to.on_closed(); });
        call.reset();
      }
      changed.notify_all();
    }

    FakeTransport& transport;
    std::mutex mutex;
    std::condition_variable changed;
    // Until the call is closed.
    std::shared_ptr<frontend::Call> call;
    std::deque<std::string> requests;
    std::deque<std::string> responses;
    std::optional<model::Reason> refusal;
    bool reading = false;
    bool writing = false;
    bool client_reads = true;
    bool half_closed = false;
    bool broken = false;
    bool finished = false;
  };

  struct ServerEnd final : frontend::Stream {
    explicit ServerEnd(std::shared_ptr<Wire> of) : wire(std::move(of)) {}

    void read() override {
      const std::lock_guard lock(wire->mutex);
      EXPECT_FALSE(std::exchange(wire->reading, true)) << "two reads at once";
      wire->progress();
    }
    void write_headers(const wire::Metadata&) override { output(std::nullopt, false, nullptr); }
    void write(model::Frame response) override { output(response, false, nullptr); }
    void finish(std::optional<model::Frame> last, const std::optional<model::Refusal>& refusal) override {
      output(last, true, refusal ? &*refusal : nullptr);
    }

    void output(const std::optional<model::Frame>& frame, bool last, const model::Refusal* refusal) {
      const std::lock_guard lock(wire->mutex);
      EXPECT_FALSE(wire->writing || wire->finished) << "two writes at once, or one after the status";
      if (frame) wire->responses.push_back(frame->to_string());
      (last ? wire->finished : wire->writing) = true;
      if (refusal != nullptr) wire->refusal = refusal->reason;
      wire->progress();
    }

    std::shared_ptr<Wire> wire;
  };

  void change(const std::function<void()>& action) {
    const std::lock_guard lock(wire_->mutex);
    action();
    wire_->progress();
  }

  std::unique_lock<std::mutex> wait(const std::function<bool()>& condition) {
    std::unique_lock lock(wire_->mutex);
    EXPECT_TRUE(wire_->changed.wait_for(lock, std::chrono::seconds(60), condition))
        << "the broker did not answer";
    return lock;
  }

  std::shared_ptr<Wire> wire_;
};

}  // namespace fairlane::testing
