#include <fairlane/client.hpp>

#include <filesystem>
#include <stdexcept>

#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

const std::string queue_name = "bench";
const std::string ready_text = "ready grpc=";

void check(const Status& status) {
  if (!status.ok()) throw std::runtime_error(status.message());
}

ConnectionOptions connection_to(const ServerProcess& server) {
  const std::string output = server.output();
  const std::size_t start = output.find(ready_text) + ready_text.size();
  return {.server = output.substr(start, output.find(' ', start) - start), .client = "bench"};
}

class FairlanePipeline final : public Pipeline {
 public:
  FairlanePipeline() {
    check(admin_.create_queue({.name = queue_name, .storage = Storage::memory}).status());
  }

  const ServerProcess& server() const override { return *server_; }

  void produce(Traffic& traffic) override {
    traffic.produce([&](std::string_view payload) { check(producer_.publish(payload)); }, [] {});
    check(producer_.flush());
  }

  void consume(Traffic& traffic) override {
    check(consumer_.run([&](Message& message) {
      if (!traffic.receive(message.payload())) consumer_.stop();
    }));
  }

  void interrupt() override {
    producer_.cancel();
    consumer_.stop();
  }

  std::uint64_t unacked() override {
    const Result<QueueInfo> queue = admin_.get_queue(queue_name);
    check(queue.status());
    return queue->backlog_messages;
  }

 private:
  std::unique_ptr<ServerProcess> server_ = start_fairlaned();
  Admin admin_{connection_to(*server_)};
  Producer producer_{connection_to(*server_), queue_name};
  Consumer consumer_{connection_to(*server_), queue_name};
};

}  // namespace

std::unique_ptr<ServerProcess> start_fairlaned() {
  const std::string program = std::filesystem::read_symlink("/proc/self/exe").replace_filename("fairlaned");
  const std::vector<std::string> command{program, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"};
  return std::make_unique<ServerProcess>(command, ready_text);
}

System fairlane_system() {
  return {
      .name = "Fairlane",
      .guarantee = "at least once, in memory: publishes confirmed, messages acked, order for each source",
      // No help from outside: the client batches, and the broker pauses it. A batch only spaces the
      // readings of the clock.
      .settings = {{"client defaults", {.batch = 4096, .window = Pacing::no_window}}},
      .start = [](const Setting&) -> std::unique_ptr<Pipeline> {
        return std::make_unique<FairlanePipeline>();
      },
  };
}

}  // namespace fairlane::bench
