#include "client/src/producer/outbox.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <random>

namespace fairlane::detail {
namespace {

// Each frame costs several system calls and wake-ups on both sides. The broker's flow control lets up to
// 1 MiB of one follow in a single round trip.
constexpr std::size_t largest_frame = std::size_t{1000} << 10;
// A lowered frame limit doubles after this many confirmed frames, as the cause of the refusal may have been
// transient.
constexpr std::uint64_t frames_between_raises = 1024;

std::string random_producer_id() {
  std::random_device random;
  return fmt::format("{:08x}{:08x}{:08x}{:08x}", random(), random(), random(), random());
}

}  // namespace

Outbox::Outbox(std::string queue, std::string default_source, std::size_t max_bytes)
    : probe_request_(Bytes::of(fields::bytes_field(fields::PublishRequest::queue, queue))),
      max_bytes_(std::max<std::size_t>(max_bytes, 1)),
      max_frame_bytes_(std::min(largest_frame, max_bytes / 4)),
      frame_limit_(max_frame_bytes_),
      builder_(std::move(queue), std::move(default_source)),
      producer_id_(random_producer_id()) {}

bool Outbox::open_frame(const OutgoingMessage& message) {
  close_frame();
  if (bytes_ >= max_bytes_) return false;
  builder_.start(frame_limit_, message.batch(), message.size());
  return true;
}

void Outbox::close_frame() {
  if (builder_.messages() == 0) return;
  frames_.push_back(builder_.finish());
  bytes_ += frames_.back().size();
  urgent_ = false;
}

std::optional<SequencedRequest> Outbox::take() {
  if (!ready()) return std::nullopt;
  if (probing_) {
    ++sent_;
    return number(probe_request_, frames_in_doubt_);
  }
  if (sent_ == frames_.size()) close_frame();
  while (sent_ >= frames_in_doubt_ && frames_[sent_].size() > frame_limit_ && frames_[sent_].messages > 1) {
    split_at(sent_);
  }
  // gRPC answers a request over its size limit by cancelling the call, which also drops the confirmations in
  // transit. So a request larger than any confirmed so far waits for those ahead of it. Otherwise one of them
  // could be mistaken for the refused request.
  if (sent_ > 0 && request_size(sent_) > largest_confirmed_) return std::nullopt;
  const std::size_t index = sent_++;
  return number(frames_[index].bytes, index);
}

SequencedRequest Outbox::number(Bytes body, std::size_t index) const {
  return {std::move(body), fields::bytes_field(fields::PublishRequest::producer_id, producer_id_) +
                               fields::varint_field(fields::PublishRequest::sequence, sequence_ + index)};
}

std::size_t Outbox::request_size(std::size_t index) const {
  return frames_[index].size() + wire::bytes_field_size(producer_id_.size()) + 1 +
         wire::varint_size(sequence_ + index);
}

bool Outbox::confirm(std::uint64_t stream_total, std::uint64_t partly_stored) {
  if (stream_total > confirmed_requests_ + sent_) return false;
  for (; confirmed_requests_ < stream_total; --sent_) {
    if (probing_) {
      while (in_doubt()) confirm_first();
      start_over();
    } else {
      largest_confirmed_ = std::max(largest_confirmed_, request_size(0));
      confirm_first();
    }
    if (++confirmed_requests_ % frames_between_raises == 0) {
      frame_limit_ = std::min(2 * frame_limit_, max_frame_bytes_);
    }
  }
  if (partly_stored == 0) return true;
  if (sent_ == 0 || partly_stored >= frames_.front().messages) return false;
  confirmed_ = std::max(confirmed_, released_ + partly_stored);
  return true;
}

void Outbox::confirm_first() {
  released_ += frames_.front().messages;
  confirmed_ = std::max(confirmed_, released_);
  bytes_ -= frames_.front().size();
  frames_.pop_front();
  ++sequence_;
  if (in_doubt()) --frames_in_doubt_;
}

void Outbox::rewind(Outcome outcome) {
  // A refusal applies only to its own stream, so frames that were already in doubt remain so.
  if (outcome == Outcome::unknown && !probing_) frames_in_doubt_ = std::max(frames_in_doubt_, sent_);
  if (frames_.empty()) close_frame();
  sent_ = 0;
  confirmed_requests_ = 0;
  largest_confirmed_ = 0;
}

bool Outbox::note_gap() {
  if (!probing_ && sequence_ == 1) return false;
  if (!probing_ || --frames_in_doubt_ == 0) start_over();
  return true;
}

// Probing also ends with a new id. A probe that is still in transit would use up a sequence of the old id,
// and the frame with that sequence would be taken for a duplicate.
void Outbox::start_over() {
  producer_id_ = random_producer_id();
  sequence_ = 1;
  frames_in_doubt_ = 0;
  probing_ = false;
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
