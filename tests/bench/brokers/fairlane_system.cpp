// Fairlane through the public C++ client, which batches, and which the broker pauses.
#include <fairlane/client.hpp>

#include <fmt/format.h>

#include <deque>
#include <future>

#include "tests/bench/brokers/on_fairlane.hpp"

namespace fairlane::bench {
namespace {

// A mode that is a number is the buffer in KiB.
ProducerOptions producer_options(const Run& run) {
  if (std::isdigit(run.mode.front()) == 0) return {};
  return {.max_buffer_bytes = std::stoul(run.mode) << 10};
}

class FairlanePipeline final : public OnFairlane<Traffic> {
 public:
  using OnFairlane::OnFairlane;

  void produce(Traffic& traffic) override {
    Producer producer{server_.connection(), queue_name, producer_options(run_)};
    traffic.produce([&](std::string_view payload) { check(producer.publish(payload)); }, [] {});
    check(producer.flush());
  }

  void consume(Traffic& traffic) override {
    Consumer consumer{server_.connection(), queue_name, {.on_subscribed = [&] { traffic.subscribed(); }}};
    check(consumer.run([&](Message& message) {
      if (!traffic.receive(message.payload())) consumer.stop();
    }));
  }
};

// Each producer is a client of its own.
class FairlaneMesh final : public OnFairlane<Crowd> {
 public:
  using OnFairlane::OnFairlane;

  void produce(Crowd& crowd) override {
    std::vector<std::string> sources;
    sources.reserve(run_.sources);
    for (std::uint32_t source = 0; source < run_.sources; ++source)
      sources.push_back(fmt::format("s{}", source));
    crowd.run_producers([&](std::uint32_t index) {
      Producer producer{server_.connection(fmt::format("p{}", index)), queue_name, producer_options(run_)};
      crowd.produce(index, [&](std::string_view payload, std::uint32_t source) {
        check(producer.publish(payload, sources[source]));
      });
      check(producer.flush());
    });
  }

  void consume(Crowd& crowd) override {
    std::deque<Consumer> consumers;
    std::vector<std::future<Status>> outcomes;
    for (std::uint32_t index = 0; index < run_.consumers; ++index) {
      Consumer& consumer = consumers.emplace_back(
          server_.connection(), queue_name, ConsumerOptions{.on_subscribed = [&] { crowd.subscribed(); }});
      outcomes.push_back(std::async(std::launch::async, [&crowd, &consumer, index] {
        return consumer.run([&crowd, index](Message& message) { crowd.receive(index, message.payload()); });
      }));
    }
    crowd.await_all();
    for (Consumer& consumer : consumers) consumer.stop();
    for (std::future<Status>& outcome : outcomes) check(outcome.get());
  }
};

}  // namespace

std::unique_ptr<Pipeline> fairlane_pipeline(const Run& run) {
  return std::make_unique<FairlanePipeline>(run);
}

std::unique_ptr<Mesh> fairlane_mesh(const Run& run) { return std::make_unique<FairlaneMesh>(run); }

}  // namespace fairlane::bench
