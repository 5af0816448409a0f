// The systems under comparison.
#pragma once

#include <memory>

#include "tests/bench/brokers/crowd.hpp"
#include "tests/bench/brokers/run.hpp"
#include "tests/bench/brokers/server_process.hpp"
#include "tests/bench/brokers/traffic.hpp"

namespace fairlane::bench {

// A server for one run, and its clients. All but the constructor and the const methods run in a Forked
// process each, and connect by themselves. Failures throw.
template <typename Load>
class Setup {
 public:
  virtual ~Setup() = default;

  virtual const ServerProcess& server() const = 0;
  virtual Seconds cpu_time() const { return server().cpu_time(); }
  // Further figures since it started, as members of a JSON object, each after a comma.
  virtual std::string counts() const { return ""; }
  // Makes the empty queue.
  virtual void prepare() {}
  // These run side by side. Each returns once the server has answered for all of its part: every message
  // is stored, every ack is applied.
  virtual void produce(Load& load) = 0;
  virtual void consume(Load& load) = 0;
  // The messages that the server still holds as unacked.
  virtual std::uint64_t unacked() { return 0; }
};

// One producer and one consumer.
using Pipeline = Setup<Traffic>;
// Several of each, on a connection each.
using Mesh = Setup<Crowd>;

std::unique_ptr<Pipeline> fairlane_pipeline(const Run& run);
std::unique_ptr<Pipeline> relay_pipeline(const Run& run);
// Fairlane or the relay, through gRPC's blocking streams with one message in each request.
std::unique_ptr<Pipeline> stub_pipeline(const Run& run);
std::unique_ptr<Pipeline> core_nats_pipeline(const Run& run);
std::unique_ptr<Pipeline> jetstream_pipeline(const Run& run);
std::unique_ptr<Pipeline> redis_pipeline(const Run& run);
std::unique_ptr<Pipeline> rabbitmq_pipeline(const Run& run);

std::unique_ptr<Mesh> fairlane_mesh(const Run& run);
std::unique_ptr<Mesh> core_nats_mesh(const Run& run);

}  // namespace fairlane::bench
