#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include "tests/bench/brokers/forked.hpp"
#include "tests/bench/brokers/payloads.hpp"
#include "tests/bench/brokers/run.hpp"

namespace fairlane::bench {

// The numbered messages of one run with several producers, consumers or sources, from a producing process to
// a consuming one. It checks their size and count, and unless it is told not to, each source's order across
// all consumers.
class Crowd {
 public:
  enum class Order { kept, lost };

  struct Outcome {
    std::chrono::steady_clock::time_point started_at;
    std::atomic<std::uint64_t> published{0};
  };

  Crowd(const Run& run, Order order);

  // Once all consumers have subscribed, calls job(producer) on a thread for each, and waits for them.
  void run_producers(const std::function<void(std::uint32_t)>& job);

  // For such a job: calls publish(payload, source) until the time is up. Its sources count from zero.
  template <typename Publish>
  void produce(std::uint32_t producer, Publish publish) {
    Payloads payloads{run_.size, Content::repeated};
    std::uint32_t source = 0;
    std::uint64_t round = 0;
    do {
      for (std::uint64_t left = run_.pacing.batch; left > 0; --left) {
        publish(payloads.next(round << source_bits | (producer * run_.sources + source)), source);
        if (++source != run_.sources) continue;
        source = 0;
        ++round;
      }
    } while (await_room());
  }

  // For each consumer, on one thread at a time.
  void subscribed() { common_->subscribed.release(); }
  void receive(std::uint32_t consumer, std::string_view payload) {
    if (payload.size() != run_.size) [[unlikely]]
      return fail("a message has the wrong size");
    const std::uint64_t stamp = Payloads::stamp_of(payload);
    const std::uint64_t source = stamp % (1U << source_bits);
    if (source >= next_.size()) [[unlikely]]
      return fail("a message was never published");
    if (order_ == Order::kept) {
      const std::uint64_t expected = next_[source].load(std::memory_order_relaxed);
      if (stamp >> source_bits != expected) [[unlikely]]
        return misplaced(source, stamp >> source_bits, expected);
      next_[source].store(expected + 1, std::memory_order_relaxed);
    }
    std::atomic<std::uint64_t>& count = common_->received[consumer].count;
    count.store(count.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
  }

  // In the consumers' process: waits until the producers are done and all has arrived, or a message is wrong.
  void await_all();
  // When the consumers have stopped. Throws if a message was wrong, or their count is.
  void finish();

  const Outcome& outcome() const { return common_->outcome; }

 private:
  static constexpr int source_bits = 24;

  struct Common {
    struct alignas(64) Counter {
      std::atomic<std::uint64_t> count{0};
    };
    // For each consumer.
    std::array<Counter, 64> received;
    Semaphore subscribed;
    Outcome outcome;
    std::atomic<bool> produced{false};
  };

  // After a batch. False once the time is up.
  bool await_room();
  std::uint64_t received() const;
  void misplaced(std::uint64_t source, std::uint64_t number, std::uint64_t expected);
  void fail(const std::string& reason);

  const Run run_;
  const Order order_;
  const Shared<Common> common_;

  // The consumers'.
  std::vector<std::atomic<std::uint64_t>> next_;
  std::atomic<bool> failed_{false};
  std::mutex mutex_;
  std::string failure_;
};

}  // namespace fairlane::bench
