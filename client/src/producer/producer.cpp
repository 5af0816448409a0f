#include <fairlane/producer.hpp>

#include <fmt/core.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstdio>
#include <exception>
#include <mutex>
#include <optional>
#include <random>
#include <thread>
#include <tuple>

#include "client/src/base/exit_hook.hpp"
#include "client/src/base/fast_path_mutex.hpp"
#include "client/src/base/fork.hpp"
#include "client/src/connection/channel.hpp"
#include "client/src/connection/reconnect_policy.hpp"
#include "client/src/producer/outbox.hpp"

namespace fairlane {

using namespace detail;

namespace {

// Without a name, the source would be the connection, and the order of messages would not survive a
// reconnect.
std::string random_source() {
  std::random_device random;
  return fmt::format("producer-{:08x}{:08x}", random(), random());
}

struct Confirmation {
  std::uint64_t requests = 0;
  std::uint64_t partly_stored = 0;
};

std::optional<Confirmation> decode_confirmation(std::string_view response) {
  using F = fields::PublishResponse;
  Confirmation found;
  wire::Reader reader(response);
  for (wire::Field field; reader.next(field);) {
    if (field.key == fields::varint(F::confirmed_requests)) found.requests = field.varint;
    if (field.key == fields::varint(F::partly_stored_messages)) found.partly_stored = field.varint;
  }
  return reader.failed() ? std::nullopt : std::optional(found);
}

}  // namespace

// Whichever thread finds the stream free writes to it, so an idle producer sends a message without a thread
// switch. The producer's own thread takes the completions, and reconnects.
class Producer::Impl {
 public:
  Impl(ConnectionOptions connection, std::string queue, ProducerOptions options)
      : connection_(std::move(connection)),
        options_(std::move(options)),
        source_(options_.source.empty() ? random_source() : options_.source),
        channel_(connection_, {queue, source_}),
        reconnect_(connection_),
        outbox_(std::move(queue), source_, options_.max_buffer_bytes),
        failure_(check(connection_)),
        thread_([this] { serve(); }) {
    exit_hook_.emplace([this] { linger(); });
  }

  ~Impl() {
    exit_hook_.reset();
    linger();
    cancel();
    thread_.join();
  }

  // Flushes at destruction or exit, where a failure can only be printed as a warning.
  void linger() {
    const bool known = failure_reported_;
    // A quota may admit the buffered messages slowly, so the wait continues while there is progress, unless
    // an exception is unwinding the stack.
    for (bool progressing = true; progressing;) {
      const std::uint64_t before = confirmed();
      progressing = flush(options_.linger).code() == Code::deadline_exceeded && confirmed() > before &&
                    options_.linger.count() > 0 && std::uncaught_exceptions() == 0;
    }
    const std::lock_guard lock(mutex_);
    if (known || outbox_.empty()) return;
    const std::string warning = fmt::format("fairlane: a producer ended with {} unconfirmed message(s): {}\n",
                                            outbox_.published() - outbox_.confirmed(),
                                            failure_.ok() ? cause_of_delay() : failure_.message());
    std::fputs(warning.c_str(), stderr);
  }

  // The fast path, which nearly every message of a busy producer takes. The thread that opened the frame has
  // already arranged for it to be sent.
  [[gnu::always_inline]] bool add_to_open_frame(const detail::OutgoingMessage& message) {
    if (!mutex_.try_enter()) return false;
    const bool added = failure_.ok() && rejection_.ok() && outbox_.add_to_open_frame(message);
    mutex_.leave();
    return added;
  }

  [[gnu::noinline]] Status publish(const detail::OutgoingMessage& message) {
    Lock lock(mutex_);
    if (message.batch().delay.count() < 0) reject_delay(message.batch().delay);
    while (failure_.ok()) {
      if (!rejection_.ok()) return rejection_;
      if (outbox_.add(message)) {
        if (!writing_ && outbox_.ready()) send(lock);
        return {};
      }
      // The attempt may have closed a frame. After a write the buffer has to be looked at again.
      if (!send(lock)) progress_.wait(lock);
    }
    failure_reported_ = true;
    return failure_;
  }

  Status flush(std::chrono::milliseconds timeout) {
    const Time deadline = after(Clock::now(), timeout);
    Lock lock(mutex_);
    const std::uint64_t target = outbox_.published();
    outbox_.expedite();
    send(lock);
    if (progress_.wait_until(lock, deadline, [&] { return !failure_.ok() || reported_ >= target; })) {
      if (!failure_.ok()) failure_reported_ = true;
      return failure_.ok() ? rejection_ : failure_;
    }
    return {Code::deadline_exceeded,
            fmt::format("{} message(s) are still unconfirmed: {}", target - reported_, cause_of_delay())};
  }

  std::uint64_t confirmed() const {
    const std::lock_guard lock(mutex_);
    return outbox_.confirmed();
  }

  void cancel() {
    const std::lock_guard lock(mutex_);
    failure_reported_ = true;
    fail({Code::cancelled, "the producer was cancelled"});
    channel_.wake();
  }

 private:
  using Lock = std::unique_lock<FastPathMutex>;
  using Kind = Channel::Event::Kind;
  // An idle producer does not reconnect: it sleeps until the next message.
  enum class State { connecting, open, asleep };

  // Returns whether it wrote, for which it releases the lock.
  bool send(Lock& lock) {
    if (state_ == State::asleep && !outbox_.empty()) {
      state_ = State::connecting;
      channel_.wake();
    }
    bool wrote = false;
    while (state_ == State::open && !writing_ && failure_.ok()) {
      const std::optional<SequencedRequest> request = outbox_.take();
      if (!request) break;
      wrote = writing_ = true;
      lock.unlock();
      const bool complete = channel_.write_concurrently(request->body, request->tail);
      lock.lock();
      if (!complete) break;
      writing_ = false;
      // The stream has ended meanwhile, and the producer's thread waits for this write.
      if (state_ != State::open || !failure_.ok()) channel_.wake();
    }
    return wrote;
  }

  [[gnu::cold, gnu::noinline]] void reject_delay(std::chrono::milliseconds delay) {
    if (!rejection_.ok()) return;
    rejection_ = {
        Code::invalid_argument,
        fmt::format("message {} was refused: its delay of {} ms is negative; none after it is stored",
                    outbox_.published() + 1, delay.count())};
    progress_.notify_all();
  }

  std::string cause_of_delay() const {
    if (!transient_refusal_.empty()) return transient_refusal_;
    return state_ == State::open ? "the queue may be full, or the client at its quota"
                                 : "the broker is unreachable";
  }

  void fail(Status why) {
    if (failure_.ok()) failure_ = std::move(why);
    progress_.notify_all();
  }

  void serve() {
    Lock lock(mutex_);
    while (failure_.ok()) {
      const CallResult ended = run_stream(lock);
      // Only a refusal by the broker guarantees that nothing more of the stream is stored. A transient one
      // does not: it may follow a write that is recovered after a restart.
      const bool refused = !ended.reason.empty() && !ended.is_outage();
      outbox_.rewind(refused ? Outbox::Outcome::refused : Outbox::Outcome::unknown);
      transient_refusal_ = ended.is_transient_refusal() ? ended.status.message() : "";
      if (!failure_.ok()) break;
      if (outbox_.empty()) {
        sleep(lock);
      } else if (ended.is_outage()) {
        back_off(ended, lock);
      } else {
        handle_refusal(ended);
      }
    }
    lock.unlock();
    channel_.disconnect();
  }

  Channel::Event next_event(Time deadline, Lock& lock) {
    lock.unlock();
    Channel::Event event = channel_.next(deadline);
    lock.lock();
    return event;
  }

  // Returns only when no thread is writing, so that the call may be replaced.
  CallResult run_stream(Lock& lock) {
    Time deadline = reconnect_.attempt(Clock::now());
    channel_.open("/fairlane.v1.Broker/PublishStream");
    std::optional<CallResult> ended;
    while (writing_ || (!ended && failure_.ok())) {
      if (!failure_.ok()) channel_.cancel();
      const Channel::Event event = next_event(deadline, lock);
      switch (event.kind) {
        case Kind::none:
          if (Clock::now() >= deadline) ended = no_answer();
          break;
        case Kind::opened:
          reconnect_.connected(Clock::now());
          deadline = never;
          state_ = State::open;
          break;
        case Kind::received:
          confirm(event.response, lock);
          [[fallthrough]];
        case Kind::answered:
          channel_.read();
          break;
        case Kind::written:
          writing_ = false;
          break;
        case Kind::ended:
          ended = event.result;
          state_ = State::connecting;
          break;
      }
      send(lock);
    }
    return ended.value_or(CallResult());
  }

  void confirm(const Bytes& response, Lock& lock) {
    const std::optional<Confirmation> total = decode_confirmation(response.view);
    if (!total || !outbox_.confirm(total->requests, total->partly_stored))
      return fail({Code::internal, "the broker's answer is malformed"});
    reconnect_.end();
    transient_refusal_.clear();
    const std::uint64_t confirmed = outbox_.confirmed();
    if (options_.on_confirm && confirmed > reported_) {
      lock.unlock();
      options_.on_confirm(confirmed);
      lock.lock();
    }
    reported_ = confirmed;
    progress_.notify_all();
  }

  void sleep(Lock& lock) {
    reconnect_.end();
    channel_.disconnect();
    state_ = State::asleep;
    while (state_ == State::asleep && failure_.ok()) next_event(never, lock);
  }

  void back_off(const CallResult& why, Lock& lock) {
    lock.unlock();
    channel_.disconnect();
    const std::optional<Time> retry_at = reconnect_.failed(why, Clock::now());
    lock.lock();
    if (!retry_at) return give_up(reconnect_.error());
    while (failure_.ok() && Clock::now() < *retry_at) next_event(*retry_at, lock);
  }

  void handle_refusal(const CallResult& why) {
    reconnect_.end();
    const bool probing = outbox_.probing();
    if (why.reason == "sequence_gap" && outbox_.note_gap()) {
      if (probing && !outbox_.probing()) bisect_refused_frame(refusal_);
    } else if (probing || !why.is_bad_request()) {
      give_up(why.status);
    } else if (outbox_.in_doubt()) {
      refusal_ = why.status;
      outbox_.start_probing();
    } else {
      bisect_refused_frame(why.status);
    }
  }

  // The broker confirms every request ahead of the one that it refuses, so the refused frame is now the
  // first. It is halved until it is accepted, or only the offending message is left.
  void bisect_refused_frame(const Status& why) {
    if (why.code() == Code::resource_exhausted) outbox_.lower_frame_limit();
    if (outbox_.split_refused()) return;
    const std::uint64_t stored = outbox_.confirmed();
    fail({why.code(), fmt::format("message {} was refused: {}; {}", stored + 1, why.message(),
                                  stored == 0 ? "nothing is stored"
                                              : fmt::format("the {} before it {} stored, and none after it",
                                                            stored, stored == 1 ? "is" : "are"))});
  }

  void give_up(const Status& why) {
    const std::uint64_t confirmed = outbox_.confirmed();
    fail({why.code(),
          why.message() + (confirmed == 0
                               ? "; no message is confirmed"
                               : fmt::format("; no message after number {} is confirmed", confirmed))});
  }

  const ConnectionOptions connection_;
  const ProducerOptions options_;
  const std::string source_;
  Channel channel_;
  ReconnectPolicy reconnect_;

  mutable FastPathMutex mutex_;
  std::condition_variable_any progress_;
  Outbox outbox_;
  Status failure_;
  // Whether the user knows of the failure, because a call has returned it or has caused it.
  std::atomic<bool> failure_reported_ = false;
  // A message was refused on this side. Those before it are still sent.
  Status rejection_;
  // The refusal that started the outbox's probing. It applies if no frame in doubt turns out to be stored.
  Status refusal_;
  // The broker's error message, while a transient refusal delays the messages.
  std::string transient_refusal_;
  State state_ = State::connecting;
  bool writing_ = false;
  // The confirmations that on_confirm has seen, so that flush() returns after the callback.
  std::uint64_t reported_ = 0;

  std::thread thread_;
  std::optional<ExitHook> exit_hook_;
};

Producer::Producer(ConnectionOptions connection, std::string queue, ProducerOptions options)
    : impl_(grpc_is_inherited()
                ? nullptr
                : std::make_unique<Impl>(std::move(connection), std::move(queue), std::move(options))) {}

Producer::~Producer() {
  if (grpc_is_inherited()) std::ignore = impl_.release();
}

Status Producer::publish(std::string_view payload, std::string_view source, std::span<const Header> headers,
                         std::chrono::milliseconds delay) {
  if (grpc_is_inherited()) [[unlikely]]
    return inherited_grpc_error();
  if (delay.count() == 0 && impl_->add_to_open_frame({payload, source, headers})) return {};
  // A century is past the broker's limit, and keeps the arithmetic from overflowing.
  return impl_->publish(
      {payload, source, headers, std::min<std::chrono::milliseconds>(delay, std::chrono::years(100))});
}

Status Producer::flush(std::chrono::milliseconds timeout) {
  return grpc_is_inherited() ? inherited_grpc_error() : impl_->flush(timeout);
}

std::uint64_t Producer::confirmed() const { return grpc_is_inherited() ? 0 : impl_->confirmed(); }

void Producer::cancel() {
  if (!grpc_is_inherited()) impl_->cancel();
}

}  // namespace fairlane
