#include "tests/bench/brokers/backlog.hpp"

#include <fairlane/client.hpp>

#include <fmt/format.h>

#include <algorithm>
#include <atomic>
#include <future>
#include <optional>
#include <stdexcept>
#include <thread>

#include "tests/bench/brokers/fairlaned.hpp"
#include "tests/bench/brokers/payloads.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/source_order.hpp"

namespace fairlane::bench {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::seconds stall_patience{30};
constexpr std::chrono::seconds reclaim_patience{5};
// A queue may keep a little dead space for ever.
constexpr std::uint64_t negligible_bytes = 1U << 20;

double seconds_since(Clock::time_point start) { return Seconds{Clock::now() - start}.count(); }

struct Phase {
  double seconds = 0;
  // The most that the broker's process had resident until the end of the phase.
  std::uint64_t peak_resident_bytes = 0;
};

struct BacklogRun {
  Phase fill;
  // From exec until the broker has both delivered a message and confirmed a publish.
  Phase restart;
  Phase drain;

  // Since exec.
  double ready_seconds = 0;
  double first_delivery_seconds = 0;
  double first_confirm_seconds = 0;

  // Of the whole data directory, and so with the broker's reserve.
  std::uint64_t empty_disk_bytes = 0;
  std::uint64_t full_disk_bytes = 0;
  std::uint64_t drained_disk_bytes = 0;
};

class Experiment {
 public:
  explicit Experiment(Run shape) : shape_(std::move(shape)) {}

  BacklogRun run() {
    settle_disk();
    fill_and_crash();
    run_.full_disk_bytes = disk_bytes(folder_.path());
    drop_from_page_cache(folder_.path());
    restart_and_drain();
    wait_for_reclaim();
    return run_;
  }

 private:
  void publish(Producer& producer, std::uint64_t number) {
    check(producer.publish(payloads_.next(number), order_.source_of(number)));
  }

  void fill_and_crash() {
    broker_.emplace(shape_.broker, folder_.path());
    broker_->create_queue(Storage::durable);
    run_.empty_disk_bytes = disk_bytes(folder_.path());
    Producer producer{broker_->connection(), queue_name};
    const auto start = Clock::now();
    for (std::uint64_t number = 0; number < shape_.messages; ++number) publish(producer, number);
    check(producer.flush(stall_patience));
    run_.fill = {seconds_since(start), broker_->peak_resident_bytes()};
    broker_.reset();
  }

  void restart_and_drain() {
    const auto start = Clock::now();
    broker_.emplace(shape_.broker, folder_.path());
    run_.ready_seconds = seconds_since(start);

    std::promise<double> confirmed;
    Producer producer{broker_->connection(), queue_name, {.on_confirm = [&](std::uint64_t) {
                        confirmed.set_value(seconds_since(start));
                      }}};
    publish(producer, shape_.messages);
    consume_all([&] {
      run_.first_delivery_seconds = seconds_since(start);
      check(producer.flush(stall_patience));
      run_.first_confirm_seconds = confirmed.get_future().get();
      run_.restart = {std::max(run_.first_delivery_seconds, run_.first_confirm_seconds),
                      broker_->peak_resident_bytes()};
    });
    run_.drain.seconds = seconds_since(start) - run_.restart.seconds;
    if (const std::uint64_t left = broker_->unacked(); left != 0) {
      throw std::runtime_error(fmt::format("the broker holds {} messages more than were published", left));
    }
  }

  void consume_all(const std::function<void()>& on_first) {
    // A handler's exception would only nack the message.
    const auto end_run = [](const Message&, const std::exception_ptr& error) {
      std::rethrow_exception(error);
    };
    Consumer consumer{broker_->connection(), queue_name, {.on_exception = end_run}};
    std::atomic<std::uint64_t> received = 0;
    std::future<Status> outcome = std::async(std::launch::async, [&] {
      return consumer.run([&](Message& message) {
        const std::uint64_t before = received.load(std::memory_order_relaxed);
        if (before == 0) on_first();
        order_.receive(message.source(), message.payload());
        received.store(before + 1, std::memory_order_relaxed);
        if (before + 1 == total_) consumer.stop();
      });
    });
    // A lost last message of a source shows only as silence.
    for (std::uint64_t seen = 0; outcome.wait_for(stall_patience) == std::future_status::timeout;) {
      if (received == seen) consumer.stop();
      seen = received;
    }
    check(outcome.get());
    if (received != total_) {
      throw std::runtime_error(
          fmt::format("{} messages were confirmed, {} arrived", total_, received.load()));
    }
  }

  void wait_for_reclaim() {
    const auto deadline = Clock::now() + reclaim_patience;
    do {
      std::this_thread::sleep_for(std::chrono::milliseconds{100});
      run_.drained_disk_bytes = disk_bytes(folder_.path());
    } while (run_.drained_disk_bytes > run_.empty_disk_bytes + negligible_bytes && Clock::now() < deadline);
    run_.drain.peak_resident_bytes = broker_->peak_resident_bytes();
  }

  const Run shape_;
  BacklogRun run_;
  // The backlog, and the message that is published after the restart.
  const std::uint64_t total_ = shape_.messages + 1;
  Payloads payloads_{shape_.size, Content::incompressible};
  SourceOrder order_{shape_.size, shape_.sources, total_};
  ScratchFolder folder_;
  std::optional<Fairlaned> broker_;
};

std::string json_of(const Phase& phase) {
  return fmt::format(R"({{"seconds": {}, "peak_resident_bytes": {}}})", phase.seconds,
                     phase.peak_resident_bytes);
}

}  // namespace

std::string measure_backlog(const Run& run) {
  const BacklogRun result = Experiment{run}.run();
  return fmt::format(R"("fill": {}, "restart": {}, "drain": {}, "ready_seconds": {}, )"
                     R"("first_delivery_seconds": {}, "first_confirm_seconds": {}, )"
                     R"("disk_bytes": {{"new": {}, "full": {}, "drained": {}}}, "in_memory": {})",
                     json_of(result.fill), json_of(result.restart), json_of(result.drain),
                     result.ready_seconds, result.first_delivery_seconds, result.first_confirm_seconds,
                     result.empty_disk_bytes, result.full_disk_bytes, result.drained_disk_bytes,
                     scratch_is_in_memory());
}

}  // namespace fairlane::bench
