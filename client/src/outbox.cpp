#include "client/src/outbox.hpp"

#include <algorithm>

namespace fairlane::detail {
namespace {

constexpr std::size_t largest_frame = std::size_t{256} << 10;
// A lowered frame limit doubles after this many confirmed frames, as the refusal may have had a passing
// cause.
constexpr std::uint64_t frames_between_raises = 1024;

}  // namespace

Outbox::Outbox(std::string queue, std::string default_source, std::size_t max_bytes)
    : max_bytes_(std::max<std::size_t>(max_bytes, 1)),
      max_frame_bytes_(std::min(largest_frame, max_bytes / 4)),
      frame_limit_(max_frame_bytes_),
      builder_(std::move(queue), std::move(default_source)) {}

char* Outbox::add_to_new_frame(const Draft& draft) {
  close_frame();
  if (bytes_ >= max_bytes_) return nullptr;
  builder_.start(frame_limit_, draft.source(), draft.size());
  return builder_.add(draft.source(), draft.size());
}

void Outbox::close_frame() {
  if (builder_.messages() == 0) return;
  frames_.push_back(builder_.finish());
  bytes_ += frames_.back().size();
  urgent_ = false;
}

std::optional<Bytes> Outbox::take() {
  if (!ready()) return std::nullopt;
  if (sent_ == frames_.size()) close_frame();
  while (frames_[sent_].size() > frame_limit_ && frames_[sent_].messages > 1) split_at(sent_);
  // gRPC answers a request over its size limit by cancelling the call, confirmations on their way included.
  // So a frame of unproven size waits for those ahead, lest they be blamed and stored twice.
  if (sent_ > 0 && frames_[sent_].size() > largest_confirmed_) return std::nullopt;
  return frames_[sent_++].bytes;
}

bool Outbox::confirm(std::uint64_t stream_total) {
  if (stream_total > confirmed_frames_ + sent_) return false;
  for (; confirmed_frames_ < stream_total; --sent_) {
    const Frame& frame = frames_.front();
    confirmed_ += frame.messages;
    bytes_ -= frame.size();
    largest_confirmed_ = std::max(largest_confirmed_, frame.size());
    frames_.pop_front();
    if (++confirmed_frames_ % frames_between_raises == 0) {
      frame_limit_ = std::min(2 * frame_limit_, max_frame_bytes_);
    }
  }
  return true;
}

void Outbox::rewind() {
  if (frames_.empty()) close_frame();
  sent_ = 0;
  confirmed_frames_ = 0;
  largest_confirmed_ = 0;
}

bool Outbox::split_refused() {
  if (frames_.front().messages == 1) return false;
  split_at(0);
  return true;
}

void Outbox::lower_frame_limit() { frame_limit_ = std::min(frame_limit_, frames_.front().size() / 2); }

void Outbox::split_at(std::size_t index) {
  const auto frame = frames_.begin() + static_cast<std::ptrdiff_t>(index);
  auto [front, back] = split(*frame);
  bytes_ = bytes_ - frame->size() + front.size() + back.size();
  *frame = std::move(back);
  frames_.insert(frame, std::move(front));
}

}  // namespace fairlane::detail
