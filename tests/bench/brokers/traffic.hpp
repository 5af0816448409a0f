#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "tests/bench/brokers/forked.hpp"
#include "tests/bench/brokers/payloads.hpp"
#include "tests/bench/brokers/run.hpp"

namespace fairlane::bench {

// The numbered messages of one run, from a producing process to a consuming one. It checks their order, size
// and count. Its window is flow control that costs the system under test nothing.
class Traffic {
 public:
  using Clock = std::chrono::steady_clock;

  struct Outcome {
    Clock::time_point started_at;
    std::uint64_t published = 0;
    std::uint64_t received = 0;
    // At a fixed rate, the seconds from when a message was due until it arrived. So a producer that the
    // system holds up adds to them.
    double median_latency = 0;
    double p99_latency = 0;
  };

  explicit Traffic(const Run& run);

  // Once the consumer has subscribed, calls `publish` for each message and `end_batch` after each batch,
  // until the time is up. The final message is marked, so the consumer knows when it is done.
  template <typename Publish, typename EndBatch>
  void produce(Publish publish, EndBatch end_batch) {
    start();
    std::uint64_t number = 0;
    for (bool last_batch = false; !last_batch;) {
      const std::uint64_t end = await_batch(number, last_batch);
      for (; number < end; ++number) {
        const std::uint64_t stamp = last_batch && number + 1 == end ? number | last_mark : number;
        publish(payloads_.next(stamp));
      }
      end_batch();
    }
    common_->outcome.published = number;
  }

  // The rest is for the consumer.
  void subscribed() { common_->subscribed.release(); }

  // False once it should stop: after the final message, or a wrong one.
  bool receive(std::string_view payload) {
    const std::uint64_t stamp = payload.size() == size_ ? Payloads::stamp_of(payload) : 0;
    if (payload.size() != size_ || stamp != received_) [[unlikely]] {
      return receive_last_or_wrong(stamp, payload.size());
    }
    if (++received_ == next_report_) report_progress();
    return true;
  }

  // When it has stopped. Throws if a message was wrong.
  void finish();

  // When both sides are done. Throws unless all messages made the trip.
  const Outcome& outcome() const;
  Clock::time_point due(std::uint64_t number) const;

 private:
  static constexpr std::uint64_t last_mark = std::uint64_t{1} << 63;

  struct Common {
    Semaphore subscribed;
    // Released for each batch that has arrived.
    Semaphore room;
    Outcome outcome;
  };

  void start();
  // These return the end of the batch that begins with `first`.
  std::uint64_t await_batch(std::uint64_t first, bool& is_last);
  std::uint64_t await_due(std::uint64_t first);

  bool receive_last_or_wrong(std::uint64_t stamp, std::size_t size);
  void report_progress();

  const std::size_t size_;
  const Pacing pacing_;
  const std::chrono::duration<double> duration_;
  // At a fixed rate.
  const std::uint64_t total_;
  const Shared<Common> common_;

  // The producer's.
  Payloads payloads_;
  Clock::time_point woke_at_;

  // The consumer's.
  std::uint64_t received_ = 0;
  std::uint64_t next_report_;
  std::vector<double> latencies_;
  std::string failure_;
};

}  // namespace fairlane::bench
