#pragma once

#include <fairlane/message.hpp>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <map>
#include <optional>

#include "client/src/dispatch/handler_invoker.hpp"
#include "client/src/dispatch/nacked_sources.hpp"
#include "client/src/protocol/fields.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// The messages that one stream has delivered and the handler has yet to see. Owned by the handler's thread.
class Inbox {
 public:
  void add(Response response);

  // Skips the messages that must not be handled. False when none is left.
  bool seek();

  // The next message, valid until another call. Null at the end, or where seek() has to look first: the
  // messages between two seeks have consecutive tags.
  [[gnu::always_inline]] Message* next() {
    if ((tag_ == end_tag_ && !enter_delivery()) || tag_ >= check_from_) return nullptr;
    HandlerInvoker::load(message_, take_encoded());
    return &message_;
  }

  // The tag that follows the message last returned or skipped.
  Tag next_tag() const { return tag_; }

  // What the handler asked for the message last returned.
  bool nacked() const { return message_.nacked_; }
  std::optional<std::chrono::milliseconds> retry_after() const { return message_.retry_after_; }
  std::string_view reason() const { return message_.reason_; }
  // Blocks the later messages of that message's source, which the nack will revoke.
  void block_source();

  // Messages were dropped that only a new subscription brings back in order.
  bool skipped_too_much() const { return nacked_sources_.skipped_too_much(); }

  // The client of the message that seek() has found.
  std::string_view client() const { return message_.client_; }
  std::uint64_t messages() const { return messages_; }
  std::size_t bytes() const { return bytes_; }

 private:
  static constexpr Tag no_tag = UINT64_MAX;

  bool enter_delivery();
  const Delivery& delivery() const { return responses_.front().deliveries[entered_ - 1]; }

  [[gnu::always_inline]] std::string_view take_encoded() {
    wire::Field field;
    while (reader_.next(field) && field.key != fields::bytes(fields::Delivery::messages)) {
    }
    ++tag_;
    ++message_.id_;
    --messages_;
    return field.bytes;
  }

  std::deque<Response> responses_;
  std::uint64_t messages_ = 0;
  std::size_t bytes_ = 0;

  // The position: how many deliveries of the first response were entered, and what is left of the last.
  std::size_t entered_ = 0;
  wire::Reader reader_{{}};
  Tag tag_ = 1;
  Tag end_tag_ = 1;
  Message message_;

  // The revoked ranges, as a map from first tag to end.
  std::map<Tag, Tag> revoked_;
  NackedSources nacked_sources_;
  // No tag below this is revoked or blocked.
  Tag check_from_ = no_tag;
};

}  // namespace fairlane::detail
