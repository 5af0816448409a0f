#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace fairlane {

namespace detail {
class Inbox;
class Pool;
struct HandlerInvoker;
}  // namespace detail

// Both parts are UTF-8.
struct Header {
  std::string_view name;
  std::string_view value;
};

// A delivered message. It and the views it returns are valid until the handler returns.
class Message {
 public:
  Message(const Message&) = delete;
  Message& operator=(const Message&) = delete;

  std::string_view payload() const { return payload_; }
  // Sorted by name.
  std::vector<Header> headers() const;
  std::optional<std::string_view> header(std::string_view name) const;

  // Who published it.
  std::string_view client() const { return client_; }
  std::string_view source() const { return source_; }
  // Unique in the queue, rising within a source, and the same on redelivery.
  std::uint64_t id() const { return id_; }
  // 1, plus the failures charged to this message.
  std::uint32_t attempt() const { return attempt_; }
  // Whether a consumer may have seen it before.
  bool redelivered() const { return redelivered_; }
  std::chrono::system_clock::time_point publish_time() const;

  // When the handler returns, gives the message back in place of acking it. It is delivered again after
  // `retry_after`, by default the broker's backoff. If this was its last attempt, the first 256 bytes of
  // `reason` go with the dead letter or the halted source.
  void nack(std::optional<std::chrono::milliseconds> retry_after = std::nullopt,
            std::string_view reason = {}) {
    nacked_ = true;
    retry_after_ = retry_after;
    reason_ = reason;
  }

 private:
  friend class detail::Inbox;
  friend class detail::Pool;
  friend struct detail::HandlerInvoker;
  Message() = default;

  std::string_view payload_;
  std::string_view encoded_;
  std::string_view client_;
  std::string_view source_;
  std::string_view encoded_time_;
  std::uint64_t id_ = 0;
  std::uint32_t attempt_ = 0;
  bool redelivered_ = false;
  bool nacked_ = false;
  std::optional<std::chrono::milliseconds> retry_after_;
  std::string reason_;
};

}  // namespace fairlane
