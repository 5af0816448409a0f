#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/message.hpp>
#include <fairlane/status.hpp>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>

namespace fairlane {

struct ConsumerOptions {
  // Empty means "default".
  std::string group;
  // Bounds for the window, which sizes itself to a few milliseconds of the handler's work.
  std::uint32_t max_in_flight = 65'536;
  std::size_t max_buffer_bytes = std::size_t{4} << 20;

  // on_subscribed runs on the thread of run(), the other callbacks on the thread of the handler. An exception
  // from one ends run() and passes through it.

  // The subscription stands; called again after each reconnect.
  std::function<void()> on_subscribed;
  // The handler threw, so the message is nacked, with what() as the reason.
  std::function<void(const Message&, const std::exception_ptr&)> on_exception;
  // For handlers that buffer their work. Acks then wait for this call, which comes every few milliseconds
  // and whenever the consumer runs out of messages. It gets the number of messages that its thread has
  // handled since the last call and returns how many of them, from the first, are safe to ack. Returning
  // fewer stops the consumer.
  std::function<std::size_t(std::size_t handled)> commit;

  // Tells this consumer from others in the broker's listings.
  std::string name;
  // With more than one, the handler runs on a pool of that many threads: sources in parallel, and each in
  // order. A fifo or relaxed queue binds no source to a consumer, so any of its messages may run side by
  // side.
  std::uint32_t threads = 1;
  // The ack timeout is extended for a message, and those buffered behind it, until the handler has spent this
  // long on it. Zero leaves that to extend().
  std::chrono::milliseconds max_extension = std::chrono::hours(1);

  // Told, on the thread of run(), of finished jobs whose acks did not take effect (Code::aborted) or may not
  // have (Code::unavailable). Without it they are reported on standard error.
  std::function<void(const Status&)> on_lost_ack;
  // The subscription has broken, so the messages in hand will be delivered again, perhaps to another
  // consumer. It comes while their handlers still run, so that it can make them stop. It may run on a thread
  // of the library, and must not block or throw.
  std::function<void()> on_unsubscribed;
};

namespace detail {

template <class T>
concept FutureLike = requires(T future) {
  future.wait();
  future.get();
};

template <class T>
concept CoroutineLike = requires {
  typename T::promise_type;
}
|| requires(T work) { work.await_ready(); }
|| requires(T work) { std::move(work).operator co_await(); };

}  // namespace detail

// Consumes from one queue.
class Consumer {
 public:
  // Returning acks the message. Throwing, or Message::nack(), gives it back.
  using Handler = std::function<void(Message&)>;

  Consumer(ConnectionOptions connection, std::string queue, ConsumerOptions options = {});
  // run() must have returned.
  ~Consumer();
  Consumer(const Consumer&) = delete;
  Consumer& operator=(const Consumer&) = delete;

  // Calls the handler, on this thread or the pool's, until stop() or a failure, reconnecting as needed. Call
  // it once. No handler runs after it has returned.
  [[nodiscard]] Status run(const Handler& handler);

  // A handler that returns a future is done when the future is, and fails with what the future throws.
  template <class F>
  requires detail::FutureLike<std::invoke_result_t<F&, Message&>>
  [[nodiscard]] Status run(F&& handler) {
    return run(Handler([&handler](Message& message) { static_cast<void>(handler(message).get()); }));
  }
  // Nothing would resume a coroutine, and its message would be acked with the work undone.
  template <class F>
  requires(detail::CoroutineLike<std::invoke_result_t<F&, Message&>> &&
           !detail::FutureLike<std::invoke_result_t<F&, Message&>>) Status run(F&& handler)
  = delete;

  // Makes run() return after the current messages, once the broker has confirmed the acks, or else with
  // Code::unavailable. Messages not yet handled go back to the queue uncharged. For the handler or any
  // thread, also before run().
  void stop();

  // Restarts the ack timeout of every message that this consumer holds. For the handler or any thread.
  void extend();

 private:
  class Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace fairlane
