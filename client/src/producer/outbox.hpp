#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "client/src/protocol/frame.hpp"

namespace fairlane::detail {

// An encoded PublishRequest, in two parts.
struct SequencedRequest {
  Bytes body;
  // The producer id and the sequence.
  std::string tail;
};

// A producer's unconfirmed messages, in order: frames that were sent, frames that wait, and the open frame.
// It decides what to send when, and under which sequence. The producer's mutex guards it.
//
// A frame's sequence follows from its place. The broker knows a repeated request by that alone, so a frame
// that is in doubt, because a stream which carried it ended without a verdict, keeps its place and its
// messages. Those frames are always the first ones, and only frames behind them are ever split.
class Outbox {
 public:
  Outbox(std::string queue, std::string default_source, std::size_t max_bytes);

  // False when the buffer is full. A buffer with any room takes a message of any size.
  bool add(const OutgoingMessage& message) {
    return add_to_open_frame(message) || (open_frame(message) && add_to_open_frame(message));
  }

  // False unless a frame is open and has room. That frame has a message already, so ready() stays as it is.
  [[gnu::always_inline]] bool add_to_open_frame(const OutgoingMessage& message) {
    char* const out = builder_.add(message.batch(), message.size());
    if (out == nullptr) return false;
    message.encode(out);
    ++published_;
    return true;
  }

  std::uint64_t published() const { return published_; }
  std::uint64_t confirmed() const { return confirmed_; }
  bool empty() const { return confirmed_ == published_; }

  // Whether take() may have something. The open frame leaves only when nothing is in flight, so an idle
  // producer has no delay and a busy one gathers a round trip's worth.
  bool ready() const {
    if (probing_) return sent_ == 0;
    return sent_ < frames_.size() || (builder_.messages() > 0 && (sent_ == 0 || urgent_));
  }
  // The next request to send, which then counts as sent.
  std::optional<SequencedRequest> take();
  // Lets the open frame leave without waiting for those in flight.
  void expedite() { urgent_ = builder_.messages() > 0; }

  // Applies the stream's running total, and how much of the next frame a quota has let in so far. False when
  // that names a frame that was not sent.
  bool confirm(std::uint64_t stream_total, std::uint64_t partly_stored = 0);

  // What is known about the unconfirmed requests of a stream that has ended.
  enum class Outcome { unknown, refused };
  // The stream is gone: everything unconfirmed is to be sent again.
  void rewind(Outcome outcome);

  // The following functions are for use after rewind().

  bool in_doubt() const { return frames_in_doubt_ > 0; }
  // Finds out which frames in doubt are stored, when the first cannot be sent again: a broker that came back
  // with lower limits refuses it before looking at its sequence. No connection can get past that frame, so
  // the answer cannot change.
  //
  // The probe is an empty request with the sequence after the last frame in doubt. If the broker confirms it,
  // all those frames are stored. If it reports a gap, the last frame is not stored, and the probe is repeated
  // for the frame before it.
  void start_probing() { probing_ = true; }
  bool probing() const { return probing_; }
  // The broker answered with a sequence gap. Unless this answers a probe, the broker has forgotten this
  // producer, which starts over under a new id. Returns false if that cannot be the cause.
  bool note_gap();

  // Halves the first frame, which was refused and is not in doubt. False when it is a single message.
  bool split_refused();
  // Keeps further frames below the size of the first one, which did not fit the queue.
  void lower_frame_limit();

 private:
  bool open_frame(const OutgoingMessage& message);
  void close_frame();
  void split_at(std::size_t index);
  SequencedRequest number(Bytes body, std::size_t index) const;
  std::size_t request_size(std::size_t index) const;
  void confirm_first();
  void start_over();

  // A request that has no messages.
  const Bytes probe_request_;
  const std::size_t max_bytes_;
  const std::size_t max_frame_bytes_;
  std::size_t frame_limit_;
  FrameBuilder builder_;
  std::deque<Frame> frames_;
  std::size_t bytes_ = 0;
  std::uint64_t published_ = 0;
  std::uint64_t confirmed_ = 0;
  // The confirmed messages whose frames have been freed.
  std::uint64_t released_ = 0;
  bool urgent_ = false;

  std::string producer_id_;
  // The sequence of the first frame.
  std::uint64_t sequence_ = 1;
  std::size_t frames_in_doubt_ = 0;
  bool probing_ = false;

  // The state of the current stream.
  std::size_t sent_ = 0;
  std::uint64_t confirmed_requests_ = 0;
  std::size_t largest_confirmed_ = 0;
};

}  // namespace fairlane::detail
