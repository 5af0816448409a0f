#pragma once

#include <fairlane/consumer.hpp>

#include <condition_variable>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

#include "client/src/base/time.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// Runs a handler on several threads, with each source on one of them at a time. It outlives streams, so that
// a source also waits for a job that an earlier stream began. One thread, the owner, makes all the calls.
class Pool {
 public:
  struct Nack {
    Tag tag = 0;
    std::optional<std::chrono::milliseconds> retry_after;
    std::string reason;
  };
  struct Sample {
    std::uint64_t handled = 0;
    Duration elapsed{};
    std::size_t client = 0;
  };
  struct Report {
    // The tags of the jobs that have succeeded since the last report.
    std::vector<Tag> acks;
    // The message id for each tag in `acks`.
    std::vector<std::uint64_t> ack_ids;
    std::vector<Nack> nacks;
    std::vector<Sample> samples;

    std::uint32_t busy_threads = 0;
    std::uint64_t waiting = 0;
    std::size_t waiting_bytes = 0;
    // How many of the waiting messages are behind another message of their source.
    std::uint64_t behind = 0;
    // A thread is idle, and there is nothing that it may start.
    bool starved = false;
    // Since when the first source that could start has waited, and when a thread last took one.
    std::optional<Time> ready_since;
    Time last_start;
    // A callback has thrown, or `commit` has fallen short.
    bool stopped = false;
  };

  // `wake` is called on a pool thread when there is something to report, and told whether the pool has
  // stopped.
  Pool(const ConsumerOptions& options, const Consumer::Handler& handler, std::function<void(bool)> wake);
  ~Pool() { finish(); }
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;

  // Without `ordered`, each message is a source of its own.
  void add(Response response, bool ordered);
  Report report();
  // The ids of the messages whose jobs succeeded after their tags were revoked or their stream was gone.
  std::vector<std::uint64_t> take_lost_acks();
  // The tags below `end`, except those of jobs that began before `limit`. It is empty if every thread runs
  // such a job, because no waiting message would ever start.
  std::vector<TagRange> worth_extending(Tag end, Time limit) const;

  // Drops the messages that wait. Returns the tags whose outcomes are still to be reported.
  std::vector<TagRange> release_waiting();

  // While paused, no job starts.
  void set_paused(bool paused);
  // The stream is gone: drops what waits. The acks of the jobs under way are lost.
  void forget();
  // For any thread. No job starts any more.
  void stop();
  // Stops, waits for the jobs under way, and returns what a callback threw.
  std::exception_ptr finish();

 private:
  using Lock = std::unique_lock<std::mutex>;

  struct Job {
    std::shared_ptr<const Response> response;
    const Delivery* delivery;
    std::string_view encoded;
    Tag tag;

    std::uint64_t id() const { return delivery->first_id + (tag - delivery->tags.first); }
  };
  // A job that succeeded.
  struct Finished {
    // Zero once the broker has revoked the tag.
    Tag tag = 0;
    std::uint64_t id = 0;
  };
  // A source is in ready_, running or blocked, and is erased when it is none of these.
  struct Source {
    const std::string* key = nullptr;
    std::deque<Job> jobs;
    bool ordered = true;
    bool running = false;
    Time running_since;
    Time ready_since;
    // The tag of the running job, or zero once the broker has revoked it.
    Tag tag = 0;
    // The jobs that have succeeded in the current run_source().
    std::vector<Finished> finished;
    // A nacked tag, or zero. The source's later messages wait until the broker has revoked this tag, and with
    // it those that it will deliver again.
    Tag blocked_by = 0;
  };

  void work();
  void run_source(Source& source, Lock& lock);
  // Returns nothing if the job has succeeded.
  std::optional<Nack> handle(const Job& job) const;
  void revoke(Source& source, TagRange tags);
  void make_ready(Source& source, Time now);
  void drop_waiting(Source& source, TagRange tags);
  void rebuild_ready_queue();
  bool may_start() const { return !paused_ && !stopped_; }

  const ConsumerOptions& options_;
  const Consumer::Handler& handler_;
  const std::function<void(bool)> wake_;

  mutable std::mutex mutex_;
  std::condition_variable startable_;
  std::unordered_map<std::string, Source> sources_;
  std::deque<Source*> ready_;
  Report report_;
  std::vector<std::uint64_t> lost_acks_;
  std::uint32_t busy_threads_ = 0;
  std::uint64_t waiting_ = 0;
  std::size_t waiting_bytes_ = 0;
  std::uint64_t stream_ = 0;
  Time last_start_;
  bool paused_ = false;
  bool stopped_ = false;
  bool woken_ = false;
  std::exception_ptr error_;

  std::vector<std::thread> threads_;
};

}  // namespace fairlane::detail
