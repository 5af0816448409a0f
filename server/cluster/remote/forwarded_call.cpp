#include "server/cluster/remote/forwarded_call.hpp"

#include "server/net/connections.hpp"

namespace fairlane::cluster {

void ForwardedCall::start(Events events, std::shared_ptr<service::TransitAccount> account,
                          std::function<void()> forget) {
  events_ = std::make_shared<Events>(std::move(events));
  forget_ = std::move(forget);
  held_.emplace(std::move(account)).add(net::call_bytes);
  begin();
  read();
}

void ForwardedCall::send(model::Frame request) {
  if (stage_ != Stage::open) return;
  held_->add(static_cast<std::int64_t>(request.size()));
  unsent_.push_back(std::move(request));
  flush();
}

void ForwardedCall::half_close() {
  stage_ = std::max(stage_, Stage::half_close_wanted);
  flush();
}

void ForwardedCall::flush() {
  if (!writable_) return;
  if (!unsent_.empty()) {
    model::Frame request = std::move(unsent_.front());
    unsent_.pop_front();
    writable_ = false;
    writing_bytes_ = static_cast<std::int64_t>(request.size());
    begin_write(std::move(request));
  } else if (stage_ == Stage::half_close_wanted) {
    stage_ = Stage::half_closed;
    writable_ = false;
    begin_half_close();
  }
}

void ForwardedCall::read() {
  if (!finished() && !std::exchange(reading_, true)) begin_read();
}

void ForwardedCall::cancel() {
  if (events_) abandon();
}

void ForwardedCall::abandon() {
  if (finished()) return;
  events_.reset();
  unsent_.clear();
  stage_ = Stage::half_closed;
  break_off();
  read();
}

void ForwardedCall::let_finish() {
  events_.reset();
  half_close();
  read();
}

// A handler may drop the events, so each is called on a copy of the pointer.
void ForwardedCall::on_writable() {
  if (finished()) return;
  writable_ = true;
  held_->add(-std::exchange(writing_bytes_, 0));
  flush();
  if (const auto events = events_; events && events->room && has_room()) events->room();
}

void ForwardedCall::on_headers(const wire::Metadata& headers) {
  if (const auto events = events_; events && events->headers) events->headers(headers);
}

void ForwardedCall::on_response(model::Frame response) {
  reading_ = false;
  const auto events = events_;
  events && events->response ? events->response(std::move(response)) : read();
}

void ForwardedCall::on_end(model::Outcome outcome) {
  const ForwardedCallRef self = shared_from_this();
  stage_ = Stage::ended;
  unsent_.clear();
  held_.reset();
  if (const auto events = std::exchange(events_, nullptr)) events->end(std::move(outcome));
  std::exchange(forget_, nullptr)();
}

}  // namespace fairlane::cluster
