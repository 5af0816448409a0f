#include "client/cli/bench/load.hpp"

#include <fairlane/client.hpp>

#include <fmt/core.h>

#include <algorithm>
#include <atomic>
#include <future>
#include <random>

#include "client/cli/bench/message_sequence.hpp"

namespace fairlane::cli {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// A backlog that the consumer works off in a moment keeps the run steady, and near its stated length.
constexpr std::uint64_t queue_bytes = 32U << 20;
constexpr Clock::duration observing_period = 100ms;
// Once all is confirmed, a consumer that gets nothing for this long has lost messages.
constexpr Clock::duration silence = 10s;

template <typename T>
bool is_done(const std::future<T>& task) {
  return task.wait_for(0s) == std::future_status::ready;
}

class Run {
 public:
  Run(const ConnectionOptions& connection, const std::string& queue, const Load& load)
      : load_(load), producer_(connection, queue), consumer_(connection, queue) {}

  Result<LoadResult> play(const LoadObserver& observer) {
    const Clock::time_point start = Clock::now();
    std::future<Status> consuming = std::async(std::launch::async, [this] { return consume(); });
    std::future<Status> publishing = std::async(std::launch::async, [this] { return publish(); });
    const Status watched = watch(start, consuming, publishing, observer);
    consumer_.stop();
    if (!watched.ok() || handled_ != total_) producer_.cancel();

    const Status consumed = consuming.get();
    const Clock::time_point end = Clock::now();
    for (const Status& status : {watched, consumed, publishing.get()}) {
      if (!status.ok()) return status;
    }
    return LoadResult{handled_, end - start};
  }

 private:
  Status publish() {
    MessageSequence sequence(load_.message_bytes, load_.sources);
    for (std::uint64_t count = 1;; ++count) {
      const bool last = time_is_up_.load(std::memory_order_relaxed);
      // Set before the last message leaves, so the consumer knows it when it comes.
      if (last) total_ = count;
      const MessageSequence::Next next = sequence.next();
      if (!producer_.publish(next.payload, next.source).ok() || last) break;
    }
    Status status = producer_.flush();
    if (!status.ok()) consumer_.stop();
    return status;
  }

  Status consume() {
    MessageSequence sequence(load_.message_bytes, load_.sources);
    Status check;
    std::uint64_t count = 0;
    const Status status = consumer_.run([&](const Message& message) {
      handled_.store(++count, std::memory_order_relaxed);
      if (!sequence.accept(message.payload(), message.source())) {
        check = {Code::data_loss, fmt::format("message {} is not the one that its source had due", count)};
        consumer_.stop();
      }
      if (count == total_.load(std::memory_order_relaxed)) consumer_.stop();
    });
    return check.ok() ? status : check;
  }

  // Returns when the consumer has ended, or with the reason to end it.
  Status watch(Clock::time_point start, const std::future<Status>& consuming,
               const std::future<Status>& publishing, const LoadObserver& observer) {
    const Clock::time_point end = start + std::chrono::duration_cast<Clock::duration>(load_.duration);
    Clock::time_point last_progress = start;
    for (std::uint64_t seen = 0;;) {
      const Clock::time_point now = Clock::now();
      time_is_up_ = now >= end;
      const Clock::duration wait = time_is_up_ ? observing_period : std::min(observing_period, end - now);
      if (consuming.wait_for(wait) == std::future_status::ready) return {};
      const std::uint64_t before = std::exchange(seen, handled_.load());
      if (seen != before || !is_done(publishing)) last_progress = now;
      if (now - last_progress > silence) {
        return {Code::data_loss, fmt::format("only {} of {} messages arrived", seen, total_.load())};
      }
      if (observer && !observer(seen)) return {Code::cancelled, "the run was abandoned"};
    }
  }

  const Load load_;
  Producer producer_;
  Consumer consumer_;
  std::atomic<bool> time_is_up_ = false;
  std::atomic<std::uint64_t> total_ = UINT64_MAX;
  // Written for each message, so it is kept off the cache line that the producer reads.
  alignas(64) std::atomic<std::uint64_t> handled_ = 0;
};

Result<LoadResult> run_and_check(Admin& admin, const ConnectionOptions& connection, const std::string& queue,
                                 const Load& load, const LoadObserver& observer) {
  Result<LoadResult> result = Run(connection, queue, load).play(observer);
  if (!result.ok()) return result;
  const Result<QueueInfo> after = admin.get_queue(queue);
  if (!after.ok()) return after.status();
  if (after->backlog_messages == 0) return result;
  return Status(Code::data_loss,
                fmt::format("{} messages are left after the last ack", after->backlog_messages));
}

}  // namespace

Result<LoadResult> run_load(const ConnectionOptions& connection, const Load& load,
                            const LoadObserver& observer) {
  std::random_device random;
  const std::string queue = fmt::format("bench-{:08x}{:08x}", random(), random());
  Admin admin(connection);
  const Result<QueueInfo> created =
      admin.create_queue({.name = queue,
                          .storage = load.storage,
                          .max_bytes = std::max<std::uint64_t>(queue_bytes, 16 * load.message_bytes)});
  if (!created.ok()) {
    // A queue whose definition found no room on the disk exists nonetheless.
    if (created.status().code() == Code::resource_exhausted) static_cast<void>(admin.delete_queue(queue));
    return created.status();
  }

  Result<LoadResult> result = run_and_check(admin, connection, queue, load, observer);
  const Status deleted = admin.delete_queue(queue);
  if (deleted.ok() || deleted.code() == Code::not_found) return result;
  const std::string left = "the queue " + queue + " is left behind";
  if (result.ok() || result.status().code() == Code::cancelled) {
    return Status(deleted.code(), left + ": " + deleted.message());
  }
  return Status(result.status().code(), result.status().message() + "; " + left);
}

}  // namespace fairlane::cli
