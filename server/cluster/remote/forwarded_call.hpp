#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <string>

#include "server/access/tls_files.hpp"
#include "server/service/context.hpp"
#include "server/wire/consume_responses.hpp"

namespace fairlane::cluster {

// A call that this broker makes to another for a client. It belongs to one event loop, on which its events
// come too, and never from within one of its methods. The front end implements it with gRPC.
class ForwardedCall : public service::Pending, public std::enable_shared_from_this<ForwardedCall> {
 public:
  // Only the last is needed.
  struct Events {
    std::function<void(const wire::Metadata&)> headers;
    // The first comes by itself, and each further one after a read().
    std::function<void(model::Frame)> response;
    // It has room for another request.
    std::function<void()> room;
    std::function<void(model::Outcome)> end;
  };

  // `forget` is called once no event can follow.
  void start(Events events, std::shared_ptr<service::TransitAccount> account, std::function<void()> forget);
  void send(model::Frame request);
  void half_close();
  void read();
  // No event follows these two. The second sends what is left and a half-close, and cancel() then leaves the
  // call alone.
  void cancel() override;
  void let_finish();
  // Cancels it in any case.
  void abandon();

  bool finished() const override { return stage_ == Stage::ended; }
  // Only once the last request is written. Reading ahead lets a producer outrun its consumers, and costs a
  // third of the speed in cache misses.
  bool has_room() const { return finished() || (unsent_.empty() && writable_); }

 protected:
  virtual void begin() = 0;
  // Only after on_writable(), and once for each.
  virtual void begin_write(model::Frame request) = 0;
  virtual void begin_half_close() = 0;
  virtual void begin_read() = 0;
  virtual void break_off() = 0;

  void on_writable();
  void on_headers(const wire::Metadata& headers);
  void on_response(model::Frame response);
  void on_end(model::Outcome outcome);

 private:
  enum class Stage : std::uint8_t { open, half_close_wanted, half_closed, ended };

  void flush();

  std::shared_ptr<const Events> events_;
  std::function<void()> forget_;
  std::deque<model::Frame> unsent_;
  // The call itself, and the requests that are not written yet.
  std::optional<service::HeldBytes> held_;
  std::int64_t writing_bytes_ = 0;
  Stage stage_ = Stage::open;
  bool writable_ = false;
  bool reading_ = false;
};
using ForwardedCallRef = std::shared_ptr<ForwardedCall>;

// Opens calls on one event loop.
class PeerDialer {
 public:
  struct Destination {
    std::string address;
    std::shared_ptr<const access::TlsClient> tls;
    // Each has connections of its own, so the other broker's limits on them hit no other client.
    std::string client;
  };

  virtual ~PeerDialer() = default;
  // Null once the loop is closed.
  virtual ForwardedCallRef dial(const Destination& destination, const char* path,
                                const wire::Metadata& metadata) = 0;
};

}  // namespace fairlane::cluster
