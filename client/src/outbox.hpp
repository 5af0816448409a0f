#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "client/src/frame.hpp"

namespace fairlane::detail {

// A producer's unconfirmed messages, in order: frames that were sent, frames that wait, and the open frame.
// It decides what to send when. The producer's mutex guards it.
class Outbox {
 public:
  Outbox(std::string queue, std::string default_source, std::size_t max_bytes);

  // False when the buffer is full. A buffer with any room takes a message of any size.
  bool add(const Draft& draft) {
    char* out = builder_.add(draft.source(), draft.size());
    if (out == nullptr && (out = add_to_new_frame(draft)) == nullptr) return false;
    draft.encode(out);
    ++published_;
    return true;
  }

  std::uint64_t published() const { return published_; }
  std::uint64_t confirmed() const { return confirmed_; }
  bool empty() const { return confirmed_ == published_; }

  // Whether take() may have something. The open frame leaves only when nothing is in flight, so an idle
  // producer has no delay and a busy one gathers a round trip's worth.
  bool ready() const {
    return sent_ < frames_.size() || (builder_.messages() > 0 && (sent_ == 0 || urgent_));
  }
  // The next frame to send, which then counts as sent.
  std::optional<Bytes> take();
  // Lets the open frame leave without waiting for those in flight.
  void expedite() { urgent_ = builder_.messages() > 0; }

  // Applies the stream's running total. False when that names a frame that was not sent.
  bool confirm(std::uint64_t stream_total);
  // The stream is gone: everything unconfirmed is to be sent again.
  void rewind();
  // After a rewind, halves the first frame, which was refused. False when it is a single message.
  bool split_refused();
  // Keeps further frames below the size of the first one, which did not fit the queue.
  void lower_frame_limit();

 private:
  char* add_to_new_frame(const Draft& draft);
  void close_frame();
  void split_at(std::size_t index);

  const std::size_t max_bytes_;
  const std::size_t max_frame_bytes_;
  std::size_t frame_limit_;
  FrameBuilder builder_;
  std::deque<Frame> frames_;
  std::size_t bytes_ = 0;
  std::uint64_t published_ = 0;
  std::uint64_t confirmed_ = 0;
  bool urgent_ = false;

  // About the current stream.
  std::size_t sent_ = 0;
  std::uint64_t confirmed_frames_ = 0;
  std::size_t largest_confirmed_ = 0;
};

}  // namespace fairlane::detail
