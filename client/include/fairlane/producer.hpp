#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/message.hpp>
#include <fairlane/status.hpp>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>

namespace fairlane {

struct ProducerOptions {
  // The source of messages that name none. Empty means a random name for this producer.
  std::string source;
  // publish() blocks while this much is unconfirmed. A durable queue takes at most this in two syncs' time.
  std::size_t max_buffer_bytes = std::size_t{8} << 20;
  // How long the destructor, or exit(), waits for confirmations. It waits again for as long as some have
  // come.
  std::chrono::milliseconds linger{5'000};
  // Receives confirmed() whenever it has grown, on the producer's own thread. It must not throw, nor call
  // publish() or flush().
  std::function<void(std::uint64_t confirmed)> on_confirm;
};

// Publishes to one queue. Any number of threads may share it.
//
// Messages are stored once each, in the order of the publish() calls, across reconnects and restarts of the
// broker. Only if the broker has forgotten the producer may those that were unconfirmed be stored twice. The
// first failure ends the producer, so that no message is stored behind a gap: the first confirmed() messages
// are stored, and every later call returns that failure.
class Producer {
 public:
  Producer(ConnectionOptions connection, std::string queue, ProducerOptions options = {});
  ~Producer();
  Producer(const Producer&) = delete;
  Producer& operator=(const Producer&) = delete;

  // Copies the message into the buffer; success does not yet mean stored. It leaves at once when the
  // producer is idle, and otherwise together with its neighbours.
  //
  // The message, and whatever follows it in its source, is not delivered until `delay` after the broker has
  // taken it. A negative delay is refused, and ends the producer behind the earlier messages.
  Status publish(std::string_view payload, std::string_view source = {}, std::span<const Header> headers = {},
                 std::chrono::milliseconds delay = {});

  // Waits until the broker has confirmed everything published before the call. After
  // Code::deadline_exceeded the producer carries on.
  [[nodiscard]] Status flush(std::chrono::milliseconds timeout = std::chrono::milliseconds::max());

  // How many messages the broker has stored. They are always the earliest ones.
  std::uint64_t confirmed() const;

  // Ends the producer with Code::cancelled and releases the threads that are blocked in it. Unconfirmed
  // messages may or may not be stored.
  void cancel();

 private:
  class Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace fairlane
