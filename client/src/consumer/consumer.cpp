#include <fairlane/consumer.hpp>

#include <algorithm>
#include <atomic>
#include <cstdio>
#include <mutex>
#include <optional>
#include <tuple>

#include "client/src/base/fork.hpp"
#include "client/src/base/ticker.hpp"
#include "client/src/connection/channel.hpp"
#include "client/src/connection/reconnect_policy.hpp"
#include "client/src/consumer/pooled_stream.hpp"
#include "client/src/consumer/subscription.hpp"
#include "client/src/dispatch/inbox.hpp"
#include "client/src/prefetch/window.hpp"
#include "common/text.hpp"

namespace fairlane {

using namespace detail;
using namespace std::chrono_literals;

namespace {

constexpr Duration close_timeout = 5s;
// An idle ticker runs too seldom to extend an ack timeout below this.
constexpr Duration short_ack_timeout = 2s;
constexpr std::uint32_t max_threads = 4096;

Status check_consumer(const ConsumerOptions& options) {
  if (options.threads == 0 || options.threads > max_threads) {
    return {Code::invalid_argument, "threads must be from 1 to " + std::to_string(max_threads)};
  }
  if (options.max_extension < 0ms) return {Code::invalid_argument, "max_extension must not be negative"};
  for (const std::string* name : {&options.group, &options.name}) {
    if (!is_utf8(*name)) return {Code::invalid_argument, "the name " + quote(*name) + " is not valid UTF-8"};
  }
  return {};
}

// Releases a held mutex for a scope.
class Unlocked {
 public:
  explicit Unlocked(std::mutex& mutex) : mutex_(mutex) { mutex_.unlock(); }
  ~Unlocked() { mutex_.lock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;

 private:
  std::mutex& mutex_;
};

}  // namespace

// The thread of run() does the I/O itself, so a message reaches the handler without a thread switch. It holds
// the mutex except while the user's code runs. Only then can the ticker act: it sends the acks that would
// otherwise wait behind a slow message, releases the messages that would, and asks the handler's loop to stop
// after the current message.
//
// With a pool, the thread of run() does nothing but the I/O, and the ticker has no part.
class Consumer::Impl {
 public:
  Impl(ConnectionOptions connection, std::string queue, ConsumerOptions options)
      : connection_(std::move(connection)),
        queue_(std::move(queue)),
        options_(std::move(options)),
        max_extension_(bounded(options_.max_extension)),
        channel_(connection_, {queue_}),
        reconnect_(connection_),
        window_(options_.max_in_flight, options_.max_buffer_bytes),
        ticker_([this] { return tick(); }) {}

  Status run(const Handler& handler) {
    if (started_.exchange(true)) return {Code::failed_precondition, "a consumer can run only once"};
    if (Status invalid = check(connection_); !invalid.ok()) return invalid;
    if (Status invalid = check_consumer(options_); !invalid.ok()) return invalid;
    const std::lock_guard lock(mutex_);
    try {
      if (options_.threads > 1) start_pool(handler);
      Status status = reconnect_and_serve(handler);
      disconnect();
      if (const std::exception_ptr error = pool_ ? pool_->finish() : nullptr) std::rethrow_exception(error);
      report_late_acks();
      return status;
    } catch (...) {
      run_.reset();
      close_after_exception();
      throw;
    }
  }

  void stop() {
    stopped_ = true;
    break_wanted_ = true;
    if (has_pool_) pool_->stop();
    channel_.wake();
  }

  void extend() {
    extension_wanted_ = true;
    has_pool_ ? channel_.wake() : ticker_.speed_up();
  }

 private:
  // A callback has thrown. That exception is the one to pass on, whatever on_lost_ack does.
  void close_after_exception() {
    if (subscription_) collect_acks();
    const CallResult ended = subscription_ ? close() : CallResult();
    if (pool_) {
      pool_->finish();
      pool_->forget();
    }
    try {
      report_late_acks();
      if (!ended.status.ok()) report(subscription_->unconfirmed_acks(ended));
    } catch (...) {
    }
    disconnect();
  }

  void report(const Status& lost) {
    if (lost.ok()) return;
    const Unlocked unlocked(mutex_);
    if (options_.on_lost_ack) return options_.on_lost_ack(lost);
    std::fputs(("fairlane: " + lost.message() + "\n").c_str(), stderr);
  }

  void report_late_acks() {
    if (subscription_) report(subscription_->take_late_acks());
    if (!pool_) return;
    if (const std::vector<std::uint64_t> ids = pool_->take_lost_acks(); !ids.empty())
      report(late_acks(ids.size(), ids.back()));
  }

  void notify_if_unsubscribed() {
    if (!subscription_->ended() || !std::exchange(subscribed_, false)) return;
    if (options_.on_unsubscribed) options_.on_unsubscribed();
  }

  void start_pool(const Handler& handler) {
    pool_window_.emplace(options_);
    pool_.emplace(options_, handler, [this](bool stopped) {
      if (stopped) stopped_ = true;
      channel_.wake();
    });
    has_pool_ = true;
  }

  Status reconnect_and_serve(const Handler& handler) {
    Status acks;
    while (!stopped_) {
      const Time connect_deadline = reconnect_.attempt(Clock::now());
      subscription_.emplace(channel_,
                            Subscribe{queue_, options_.group, options_.name, window_.size(),
                                      pool_ ? pool_window_->begin_stream() : 0},
                            pool_ ? Subscription::Arrivals::untracked : Subscription::Arrivals::tracked);
      handled_end_ = 0;
      const CallResult ended = serve(handler, connect_deadline);
      if (pool_) pool_->forget();
      if (!ended.status.ok()) notify_if_unsubscribed();
      report_late_acks();
      // After a stop, the status of run() says the same.
      if (!ended.status.ok() && !(stopped_ && ended.is_outage()))
        report(subscription_->unconfirmed_acks(ended));
      if (!ended.is_outage()) return ended.status;
      // Once a new stream is subscribed, whatever an earlier one left unconfirmed is being delivered again.
      if (subscription_->subscribed()) acks = outcome_of_acks(ended.status);
      if (stopped_ || ended.status.ok()) continue;

      disconnect();
      const std::optional<Time> retry_at = reconnect_.failed(ended, Clock::now());
      if (!retry_at) return reconnect_.error();
      while (!stopped_ && Clock::now() < *retry_at) {
        channel_.next(*retry_at);
        report_late_acks();
      }
    }
    return acks;
  }

  // Only the OK that answers a half-close says that the acks are applied, and on a durable queue synced.
  Status outcome_of_acks(const Status& ended) const {
    if (ended.ok() || !subscription_->has_acked()) return {};
    return {Code::unavailable, "the broker did not confirm the last acks (" + ended.message() +
                                   "), so those messages may be delivered again"};
  }

  // Serves one stream, whose buffered messages go with it. OK means that it was closed from this side.
  CallResult serve(const Handler& handler, Time connect_deadline) {
    Subscription& subscription = *subscription_;
    while (!subscription.subscribed() && !subscription.ended() && !stopped_) {
      if (Clock::now() >= connect_deadline) return no_answer();
      subscription.exchange(connect_deadline);
    }
    if (subscription.subscribed()) {
      reconnect_.connected(Clock::now());
      reconnect_.end();
      subscribed_ = true;
      if (options_.on_subscribed) {
        const Unlocked unlocked(mutex_);
        options_.on_subscribed();
      }
    }

    if (!pool_) {
      serve_without_pool(handler);
    } else if (subscription.subscribed() && serve_pool(subscription, *pool_, *pool_window_, options_,
                                                       extension_wanted_, [this] { report_late_acks(); })) {
      stopped_ = true;
    }
    const std::optional<CallResult>& ended = subscription.ended();
    // Closing the stream returns all unhandled messages uncharged.
    if (!ended) return close();
    return ended->status.ok() ? CallResult{{Code::unavailable, "the broker ended the call"}} : *ended;
  }

  // Returns when the call has ended, or is to be closed.
  void serve_without_pool(const Handler& handler) {
    Subscription& subscription = *subscription_;
    for (Inbox inbox; !subscription.ended();) {
      report_late_acks();
      for (Response& response : subscription.take_responses()) {
        window_.received(response.messages, response.bytes.view.size());
        inbox.add(std::move(response));
      }
      if (subscription.may_resume()) {
        window_.released();
        subscription.set_window(window_.size());
        subscription.resume();
      }
      // Only the answer to a release tells which messages are left.
      const bool has_message = !subscription.awaits_release() && inbox.seek();
      if (stopped_ || inbox.skipped_too_much()) return;

      const bool must_exchange = !has_message || work(handler, inbox);
      subscription.make_room(options_.max_buffer_bytes, inbox.messages() == 0 ? 0 : inbox.bytes());
      if (!has_message) {
        exchange(never);
      } else if (must_exchange && !stopped_) {
        exchange(at_once);
      }
    }
  }

  // Handles one run of consecutive tags. Returns whether the broker should hear of it before the next run.
  bool work(const Handler& handler, Inbox& inbox) {
    Subscription& subscription = *subscription_;
    const Tag first = inbox.next_tag();
    subscription.skip_to(first);
    // Credit goes back in quarters, so that the broker refills the window while the rest is handled.
    const std::uint64_t quarter = std::max(window_.size() / 4, 1U);
    const std::size_t client = client_hash(inbox.client());
    const Time start = Clock::now();
    extend_until_ = start + max_extension_;
    extend_if_due(start);
    run_ = Run{.start = start, .first = first};
    if (start >= release_time(first)) release_behind(first);
    const bool needs_ticker =
        inbox.messages() > 1 || window_.size() > 1 || subscription.has_unsent() || extends_often();
    std::uint64_t handled = 0;
    std::uint64_t done = 0;
    {
      const Unlocked unlocked(mutex_);
      if (needs_ticker) ticker_.speed_up();
      done = handled = call_handler(handler, inbox, first, quarter);
      if (options_.commit && handled > 0) done = std::min<std::uint64_t>(options_.commit(handled), handled);
    }
    run_.reset();
    const bool nacked = inbox.nacked();
    window_.worked(handled + (nacked ? 1 : 0), Clock::now() - start, inbox.messages(),
                   subscription.round_trip(), client);
    subscription.set_window(window_.size());

    subscription.ack_up_to(first + done);
    if (handled > 0) subscription.name_last_job(first + handled - 1, last_id_);
    if (done < handled) {
      stopped_ = true;
    } else if (nacked) {
      subscription.nack(inbox.retry_after(), inbox.reason());
      if (subscription.has_leases()) inbox.block_source();
    }
    // With nothing left to handle, the wait for more sends the acks.
    return break_wanted_ || (inbox.messages() > 0 && (nacked || handled == quarter));
  }

  // The loop that every message passes. Returns how many succeeded; a nacked one ends the run.
  std::uint64_t call_handler(const Handler& handler, Inbox& inbox, Tag first, std::uint64_t limit) {
    std::uint64_t handled = 0;
    while (Message* const message = inbox.next()) {
      HandlerInvoker::call(handler, *message, options_);
      if (inbox.nacked()) break;
      last_id_ = message->id();
      handled_end_.store(first + ++handled, std::memory_order_release);
      if (handled == limit || break_wanted_.load(std::memory_order_relaxed)) break;
    }
    return handled;
  }

  // With nothing buffered, a release still keeps more from coming.
  Time release_time(Tag current) {
    const std::optional<Time> arrival = subscription_->arrival_from(current + 1);
    if (!arrival && window_.size() == 1) return never;
    return subscription_->release_time(std::min(arrival.value_or(never), run_->start));
  }

  void release_behind(Tag current) {
    break_wanted_ = true;
    subscription_->release_from(current + 1);
  }

  // Returns whether a release may still become due. The handler's loop has no memory fence between messages,
  // so it is known to have stopped at the current message only one tick after it was asked to.
  bool release_if_due() {
    const Tag current = std::max(run_->first, handled_end_.load(std::memory_order_acquire));
    const Time due = release_time(current);
    if (std::exchange(run_->asked_to_break, true) && Clock::now() >= due) release_behind(current);
    return due != never;
  }

  void extend_if_due(Time now) {
    if (now < extend_until_ && subscription_->begin_extension(now)) subscription_->extend_all();
  }

  bool extends_often() const {
    return subscription_->ack_timeout() < short_ack_timeout && Clock::now() < extend_until_;
  }

  void collect_acks() {
    if (!options_.commit) subscription_->ack_up_to(handled_end_.load(std::memory_order_acquire));
  }

  void exchange(Time deadline) {
    break_wanted_ = false;
    if (extension_wanted_.exchange(false)) subscription_->extend_all();
    subscription_->exchange(deadline);
  }

  bool tick() {
    const std::unique_lock lock(mutex_, std::try_to_lock);
    if (!lock || pool_ || !subscription_ || subscription_->ended()) return false;
    const bool was_wanted = break_wanted_.exchange(true);
    collect_acks();
    if (extension_wanted_.exchange(false)) subscription_->extend_all();
    extend_if_due(Clock::now());
    subscription_->exchange(at_once);
    notify_if_unsubscribed();
    if (run_ && release_if_due()) {
      subscription_->exchange(at_once);
      return true;
    }
    // The handler may have finished one more message before it saw the request for a break.
    return !was_wanted || subscription_->has_unsent() || extends_often();
  }

  CallResult close() {
    return subscription_->opened() ? subscription_->close(Clock::now() + close_timeout) : CallResult();
  }

  void disconnect() {
    subscription_.reset();
    channel_.disconnect();
  }

  const ConnectionOptions connection_;
  const std::string queue_;
  const ConsumerOptions options_;
  const Duration max_extension_;

  std::mutex mutex_;
  Channel channel_;
  ReconnectPolicy reconnect_;
  Window window_;
  std::optional<Subscription> subscription_;
  // on_unsubscribed is still to come for this subscription.
  bool subscribed_ = false;
  // The id of the message that the handler finished last.
  std::uint64_t last_id_ = 0;
  // The handler's current messages are extended until then.
  Time extend_until_;
  struct Run {
    Time start;
    Tag first = 0;
    bool asked_to_break = false;
  };
  // While the handler is at work, without a pool.
  std::optional<Run> run_;
  std::optional<PoolWindow> pool_window_;
  std::optional<Pool> pool_;

  std::atomic<bool> started_ = false;
  std::atomic<bool> has_pool_ = false;
  std::atomic<bool> stopped_ = false;
  std::atomic<bool> extension_wanted_ = false;
  std::atomic<bool> break_wanted_ = false;
  // The tag after the last one that the handler has finished.
  std::atomic<Tag> handled_end_ = 0;

  Ticker ticker_;
};

Consumer::Consumer(ConnectionOptions connection, std::string queue, ConsumerOptions options)
    : impl_(grpc_is_inherited()
                ? nullptr
                : std::make_unique<Impl>(std::move(connection), std::move(queue), std::move(options))) {}

Consumer::~Consumer() {
  if (grpc_is_inherited()) std::ignore = impl_.release();
}

Status Consumer::run(const Handler& handler) {
  return grpc_is_inherited() ? inherited_grpc_error() : impl_->run(handler);
}

void Consumer::stop() {
  if (!grpc_is_inherited()) impl_->stop();
}

void Consumer::extend() {
  if (!grpc_is_inherited()) impl_->extend();
}

}  // namespace fairlane
