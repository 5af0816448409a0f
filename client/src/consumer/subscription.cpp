#include "client/src/consumer/subscription.hpp"

#include <algorithm>
#include <array>
#include <charconv>

namespace fairlane::detail {

using Kind = Channel::Event::Kind;

// Messages go back to the broker when they have waited here this long, beyond two round trips.
constexpr std::chrono::milliseconds max_prefetch_wait{30};

Subscription::Subscription(Channel& channel, const Subscribe& subscribe, Arrivals arrivals)
    : channel_(channel),
      tracks_arrivals_(arrivals == Arrivals::tracked),
      window_(subscribe.max_in_flight),
      sent_window_(window_) {
  request_.subscribe(subscribe);
  channel_.open("/fairlane.v1.Broker/Consume");
}

void Subscription::exchange(Time deadline) {
  while (!ended_) {
    start_operations();
    Channel::Event event = channel_.next(deadline);
    if (event.kind == Kind::none) return;
    const bool awaited = event.kind == Kind::received && deadline != at_once;
    // The caller waits for responses, so a completed write does not end the wait.
    if (event.kind != Kind::written) deadline = at_once;
    handle(std::move(event));
    // The next read starts after the handler's acks. Before them, gRPC would first write to the broker to
    // update its flow-control window.
    if (awaited) return;
  }
}

void Subscription::handle(Channel::Event event) {
  switch (event.kind) {
    case Kind::opened:
      opened_ = may_write_ = true;
      opened_at_ = Clock::now();
      break;
    case Kind::answered: {
      // A refusal has no ordering in its metadata.
      const std::string ordering = channel_.metadata("fairlane-ordering");
      subscribed_ = !ordering.empty();
      has_leases_ = ordering != "fifo" && ordering != "relaxed";
      can_release_ = !channel_.metadata("fairlane-release").empty();
      const std::string timeout = channel_.metadata("fairlane-ack-timeout-ms");
      std::int64_t millis = 0;
      std::from_chars(timeout.data(), timeout.data() + timeout.size(), millis);
      if (millis > 0) ack_timeout_ = bounded(std::chrono::milliseconds(millis));
      round_trip_.sample(Clock::now() - opened_at_);
      may_read_ = true;
      break;
    }
    case Kind::received:
      subscribed_ = may_read_ = true;
      receive(std::move(event.response));
      break;
    case Kind::written:
      may_write_ = closing_ != Closing::sent;
      break;
    case Kind::ended:
      ended_ = std::move(event.result);
      break;
    case Kind::none:
      break;
  }
}

void Subscription::receive(Bytes bytes) {
  if (closing_ == Closing::no) room_ -= std::min(room_, bytes.view.size());
  std::optional<Response> response = decode_response(std::move(bytes));
  if (!response) {
    ended_ = CallResult{{Code::data_loss, "the broker's answer is malformed"}};
    return;
  }
  lost_acks_.revoked(response->revoked);
  if (closing_ != Closing::no) return;
  if (response->ack_timeout) {
    ack_timeout_ = *response->ack_timeout;
    next_extension_ = at_once;
  }
  if (!response->revoked.empty()) round_trip_.stop_sampling();
  if (response->messages > 0) {
    received_end_ = response->deliveries.back().tags.end();
    const Time now = Clock::now();
    round_trip_.received(received_end_, now);
    if (tracks_arrivals_ && flow_ == Flow::open) arrivals_.push_back({received_end_, now});
  }
  if (flow_ == Flow::releasing) drop_released(*response);
  responses_.push_back(std::move(*response));
}

void Subscription::drop_released(Response& response) {
  response.deliveries.clear();
  response.messages = 0;
  if (response.released_below == 0) return;
  flow_ = Flow::paused;
  if (const Tag first = std::exchange(released_from_, 0); first != 0)
    response.revoked.push_back({first, response.released_below - first});
}

Time Subscription::release_time(Time since) const {
  return can_release_ && flow_ == Flow::open ? since + max_prefetch_wait + 2 * round_trip() : never;
}

void Subscription::release_all_except(std::span<const TagRange> kept) {
  request_.release_all_except(kept);
  flow_ = Flow::releasing;
  arrivals_.clear();
  round_trip_.stop_sampling();
}

void Subscription::release_from(Tag end) {
  released_from_ = std::min(end, received_end_);
  release_all_except(std::array{TagRange{unsettled_, released_from_ - unsettled_}});
}

std::optional<Time> Subscription::arrival_from(Tag tag) {
  while (!arrivals_.empty() && arrivals_.front().end <= tag) arrivals_.pop_front();
  return arrivals_.empty() ? std::nullopt : std::optional(arrivals_.front().time);
}

void Subscription::resume() {
  flow_ = Flow::open;
  request_.set_max_in_flight(sent_window_ = window_);
}

void Subscription::start_operations() {
  if (may_write_ && has_unsent()) {
    if (flow_ == Flow::open && std::exchange(sent_window_, window_) != window_)
      request_.set_max_in_flight(window_);
    may_write_ = false;
    round_trip_.granted(unsettled_ + settled_ahead_ + window_, Clock::now());
    channel_.write(request_.take());
  } else if (may_write_ && closing_ == Closing::wanted) {
    may_write_ = false;
    closing_ = Closing::sent;
    channel_.half_close();
  }
  if (may_read_ && (room_ > 0 || awaits_release())) {
    may_read_ = false;
    channel_.read();
  }
}

void Subscription::make_room(std::size_t window_bytes, std::size_t buffered_bytes) {
  const std::size_t limit = std::clamp<std::size_t>(window_bytes, 1, SIZE_MAX / 2) * 2;
  room_ = limit - std::min(limit, buffered_bytes);
}

std::vector<Response> Subscription::take_responses() { return std::exchange(responses_, {}); }

void Subscription::ack_up_to(Tag end) {
  if (end <= unsettled_) return;
  request_.ack({unsettled_, end - unsettled_});
  lost_acks_.acked({unsettled_, end - unsettled_});
  unsettled_ = end;
  has_acked_ = true;
}

void Subscription::nack(std::optional<std::chrono::milliseconds> retry_after, std::string_view reason) {
  request_.nack(unsettled_++, retry_after, reason);
}

void Subscription::ack_one(Tag tag) {
  request_.ack({tag, 1});
  lost_acks_.acked({tag, 1});
  ++settled_ahead_;
  has_acked_ = true;
}

void Subscription::nack_one(Tag tag, std::optional<std::chrono::milliseconds> retry_after,
                            std::string_view reason) {
  request_.nack(tag, retry_after, reason);
  ++settled_ahead_;
}

bool Subscription::begin_extension(Time now) {
  if (now < next_extension_) return false;
  next_extension_ = now + std::max<Duration>(ack_timeout_ / 3, std::chrono::milliseconds(1));
  return true;
}

void Subscription::announce_wider_window() {
  if (flow_ == Flow::open && window_ > sent_window_) request_.set_max_in_flight(sent_window_ = window_);
}

CallResult Subscription::close(Time deadline) {
  closing_ = Closing::wanted;
  room_ = SIZE_MAX;
  // The last acks should not draw more messages than can be helped.
  window_ = 1;
  while (!ended_ && Clock::now() < deadline) exchange(deadline);
  return ended_.value_or(no_answer());
}

}  // namespace fairlane::detail
