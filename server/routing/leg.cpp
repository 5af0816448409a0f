#include "server/routing/leg.hpp"

#include "server/net/connections.hpp"

namespace fairlane::routing {

void Leg::start(Events events, std::function<void()> forget) {
  events_ = std::make_shared<Events>(std::move(events));
  forget_ = std::move(forget);
  begin();
  read();
}

void Leg::send(Frame request) {
  if (ended_ || closing_ != Closing::no) return;
  unsent_bytes_ += request.size();
  unsent_.push_back(std::move(request));
  flush();
}

void Leg::half_close() {
  if (closing_ == Closing::no) closing_ = Closing::wanted;
  flush();
}

void Leg::flush() {
  if (!writable_ || ended_) return;
  if (!unsent_.empty()) {
    Frame request = std::move(unsent_.front());
    unsent_.pop_front();
    writable_ = false;
    unsent_bytes_ -= request.size();
    writing_bytes_ = remote() ? request.size() : 0;
    begin_write(std::move(request));
  } else if (closing_ == Closing::wanted) {
    closing_ = Closing::sent;
    writable_ = false;
    begin_half_close();
  }
}

void Leg::read() {
  if (!ended_ && !std::exchange(reading_, true)) begin_read();
}

void Leg::cancel() {
  events_.reset();
  unsent_.clear();
  unsent_bytes_ = 0;
  closing_ = Closing::sent;
  if (!ended_) break_off();
  read();
}

void Leg::let_finish() {
  events_.reset();
  half_close();
  read();
}

std::uint64_t Leg::held_bytes() const {
  return ended_ ? 0 : unsent_bytes_ + writing_bytes_ + net::call_bytes / (remote() ? 1 : 4);
}

// A handler may drop the events, so each is called on a copy of the pointer.
void Leg::on_writable() {
  writable_ = true;
  writing_bytes_ = 0;
  flush();
  if (const auto events = events_; events && events->room && has_room()) events->room();
}

void Leg::on_headers(const Headers& headers) {
  if (const auto events = events_; events && events->headers) events->headers(headers);
}

void Leg::on_response(Frame response) {
  reading_ = false;
  const auto events = events_;
  events && events->response ? events->response(std::move(response)) : read();
}

void Leg::on_end(Outcome outcome) {
  const LegRef self = shared_from_this();
  ended_ = true;
  unsent_.clear();
  if (const auto events = std::exchange(events_, nullptr)) events->end(std::move(outcome));
  std::exchange(forget_, nullptr)();
}

}  // namespace fairlane::routing
