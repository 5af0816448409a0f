#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <optional>

#include "server/frontend/grpc/calls/stream.hpp"

namespace fairlane::routing {

using frontend::Headers;
using model::Frame;
using model::FrameReading;
using model::Rope;

using model::Outcome;

// A call that the broker makes, to another broker or to itself. It belongs to one transport thread, on which
// its events come too, and never from within one of its methods.
class Leg : public std::enable_shared_from_this<Leg> {
 public:
  enum class Where : std::uint8_t { local, remote };

  // Only the last is needed.
  struct Events {
    std::function<void(const Headers&)> headers;
    // The first comes by itself, and each further one after a read().
    std::function<void(Frame)> response;
    // It has room for another request.
    std::function<void()> room;
    std::function<void(Outcome)> end;
  };

  explicit Leg(Where where) : where_(where) {}
  virtual ~Leg() = default;

  // `forget` is called once no event can follow.
  void start(Events events, std::function<void()> forget);
  void send(Frame request);
  void half_close();
  void read();
  // No event follows these. The second sends what is left and a half-close.
  void cancel();
  void let_finish();

  bool remote() const { return where_ == Where::remote; }
  bool ended() const { return ended_; }
  // Only once the last request is written. Reading ahead lets a producer outrun its consumers, and costs a
  // third of the speed in cache misses.
  bool has_room() const { return ended_ || (unsent_.empty() && writable_); }
  // An estimate.
  std::uint64_t held_bytes() const;

 protected:
  virtual void begin() = 0;
  // Only after on_writable(), and once for each.
  virtual void begin_write(Frame request) = 0;
  virtual void begin_half_close() = 0;
  virtual void begin_read() = 0;
  virtual void break_off() = 0;

  void on_writable();
  void on_headers(const Headers& headers);
  void on_response(Frame response);
  void on_end(Outcome outcome);

 private:
  void flush();

  const Where where_;
  std::shared_ptr<const Events> events_;
  std::function<void()> forget_;
  std::deque<Frame> unsent_;
  std::uint64_t unsent_bytes_ = 0;
  std::uint64_t writing_bytes_ = 0;
  enum class Closing : std::uint8_t { no, wanted, sent } closing_ = Closing::no;
  bool writable_ = false;
  bool reading_ = false;
  bool ended_ = false;
};
using LegRef = std::shared_ptr<Leg>;

}  // namespace fairlane::routing
