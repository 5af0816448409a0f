#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "client/src/connection/channel.hpp"
#include "client/src/consumer/lost_acks.hpp"
#include "client/src/prefetch/round_trip.hpp"
#include "client/src/protocol/request.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// One Consume call. It gathers acks, nacks and other requests while a write is in progress, and keeps the
// responses until they are taken. The consumer's mutex guards it.
class Subscription {
 public:
  // Only a consumer without a pool needs the arrival times of responses. A pool keeps its own.
  enum class Arrivals : std::uint8_t { tracked, untracked };

  Subscription(Channel& channel, const Subscribe& subscribe, Arrivals arrivals);

  // Waits for an event until the deadline, takes in any others that are ready, and sends what can be sent.
  void exchange(Time deadline);

  // Says how much is buffered. Reading pauses at twice the window's bytes, so that only a sudden rise in size
  // pauses the reading of revocations.
  void make_room(std::size_t window_bytes, std::size_t buffered_bytes);
  std::vector<Response> take_responses();

  // The tags below this were skipped and need no answer.
  void skip_to(Tag tag) { unsettled_ = tag; }
  void ack_up_to(Tag end);
  // Nacks the first unsettled tag.
  void nack(std::optional<std::chrono::milliseconds> retry_after, std::string_view reason);

  // A pool settles in any order, with these in place of the three above.
  void ack_one(Tag tag);
  void nack_one(Tag tag, std::optional<std::chrono::milliseconds> retry_after, std::string_view reason);
  // A job is still under way as the call ends.
  void note_lost_ack() { has_acked_ = true; }

  void name_last_job(Tag tag, std::uint64_t id) { lost_acks_.name_last(tag, id); }
  // Each of these is OK when there is nothing to report. The first needs the acks of all finished jobs.
  Status take_late_acks() { return lost_acks_.take_revoked(Clock::now()); }
  Status unconfirmed_acks(const CallResult& ended) const {
    return lost_acks_.unconfirmed(ended, !has_unsent(), Clock::now());
  }

  void extend(TagRange tags) { request_.extend(tags); }
  void extend_all() { extend({unsettled_, received_end_ - unsettled_}); }
  // True three times in each ack timeout: the caller is to extend what it holds.
  bool begin_extension(Time now);
  Time next_extension() const { return next_extension_; }
  Duration ack_timeout() const { return ack_timeout_; }
  Tag received_end() const { return received_end_; }

  // When to release messages that have been waiting from `since`. It is `never` if no release is possible
  // now.
  Time release_time(Time since) const;
  // Gives back all but these tags. No message comes until resume(), and those on their way are dropped.
  void release_all_except(std::span<const TagRange> kept);
  // The release for a consumer without a pool: it keeps the unsettled tags below `end`. The answer lists the
  // others as revoked.
  void release_from(Tag end);
  // When the first message from `tag` on arrived, if there is one. `tag` must not decrease from one call to
  // the next, and arrivals must be tracked.
  std::optional<Time> arrival_from(Tag tag);
  bool awaits_release() const { return flow_ == Flow::releasing; }
  bool may_resume() const { return flow_ == Flow::paused; }
  void resume();

  // A new window is sent with the next request. announce_wider_window() sends it at once if it has grown.
  void set_window(std::uint32_t window) { window_ = window; }
  void announce_wider_window();
  bool has_unsent() const { return !request_.empty(); }

  // Half-closes and waits for the broker to end the call, dropping what else arrives.
  CallResult close(Time deadline);

  bool opened() const { return opened_; }
  bool subscribed() const { return subscribed_; }
  // Whether a nack revokes the later messages of its source.
  bool has_leases() const { return has_leases_; }
  bool has_acked() const { return has_acked_; }
  const std::optional<CallResult>& ended() const { return ended_; }
  Duration round_trip() const { return round_trip_.estimate(); }

 private:
  void handle(Channel::Event event);
  void receive(Bytes bytes);
  void drop_released(Response& response);
  void start_operations();

  Channel& channel_;
  const bool tracks_arrivals_;
  Request request_;
  LostAcks lost_acks_;
  std::vector<Response> responses_;
  std::size_t room_ = SIZE_MAX;
  RoundTrip round_trip_;
  Time opened_at_;

  Tag unsettled_ = 1;
  // How many tags from there on are settled.
  std::uint64_t settled_ahead_ = 0;
  Tag received_end_ = 1;
  // The default applies if the broker does not report its ack timeout.
  Duration ack_timeout_ = std::chrono::seconds(30);
  Time next_extension_ = at_once;
  std::uint32_t window_;
  std::uint32_t sent_window_;

  struct Arrival {
    Tag end = 0;
    Time time;
  };
  // The arrival times of the responses that may have unstarted messages.
  std::deque<Arrival> arrivals_;
  enum class Flow : std::uint8_t { open, releasing, paused } flow_ = Flow::open;
  // Zero for a pool, which has dropped its messages already.
  Tag released_from_ = 0;
  bool can_release_ = false;

  bool opened_ = false;
  bool subscribed_ = false;
  bool has_leases_ = true;
  bool has_acked_ = false;
  bool may_read_ = false;
  bool may_write_ = false;
  enum class Closing { no, wanted, sent } closing_ = Closing::no;
  std::optional<CallResult> ended_;
};

}  // namespace fairlane::detail
