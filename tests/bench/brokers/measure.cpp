#include "tests/bench/brokers/measure.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <stdexcept>
#include <thread>

#include "tests/bench/brokers/backlog.hpp"
#include "tests/bench/brokers/fairlaned.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

using namespace std::chrono_literals;

// Beyond what a run is meant to take.
constexpr Seconds run_patience = 60s;

void run_forked(const std::function<void()>& job) {
  const Forked child{job};
  Forked::await({&child}, run_patience);
}

template <typename Load>
void expect_unacked(Setup<Load>& setup, std::uint64_t expected) {
  run_forked([&] {
    if (const std::uint64_t held = setup.unacked(); held != expected)
      throw std::runtime_error(fmt::format("the server holds {} messages, not {}", held, expected));
  });
}

// From the first publish until the server has applied the last ack.
template <typename Load>
std::string measure_load(const Run& run, Setup<Load>& setup, Load& load) {
  run_forked([&] { setup.prepare(); });
  const Seconds server_before = setup.cpu_time();
  const Forked consumers{[&] {
    setup.consume(load);
    load.finish();
  }};
  const Forked producers{[&] { setup.produce(load); }};
  Forked::await({&consumers, &producers}, Seconds{run.seconds} + run_patience);
  const Seconds server_cpu = setup.cpu_time() - server_before;
  expect_unacked(setup, 0);

  const Seconds elapsed = std::max(consumers.ended_at(), producers.ended_at()) - load.outcome().started_at;
  const auto count = static_cast<double>(load.outcome().published);
  return fmt::format(
      R"("messages": {}, "messages_per_second": {}, "server_cpu_ns": {}, "client_cpu_ns": {}{})", count,
      count / elapsed.count(), 1e9 * server_cpu.count() / count,
      1e9 * (consumers.cpu_time() + producers.cpu_time()).count() / count, setup.counts());
}

std::unique_ptr<Pipeline> start_pipeline(const Run& run) {
  if (run.mode == "stubs") return stub_pipeline(run);
  if (run.system == "fairlane") return fairlane_pipeline(run);
  if (run.system == "relay") return relay_pipeline(run);
  if (run.system == "nats") return core_nats_pipeline(run);
  if (run.system == "jetstream") return jetstream_pipeline(run);
  if (run.system == "redis") return redis_pipeline(run);
  if (run.system == "rabbitmq") return rabbitmq_pipeline(run);
  throw std::invalid_argument("there is no such system");
}

std::string measure_pipeline(const Run& run) {
  if (run.medium == Medium::disk) settle_disk();
  Traffic traffic{run};
  std::string figures = measure_load(run, *start_pipeline(run), traffic);
  if (run.pacing.rate == 0) return figures;
  return fmt::format(R"({}, "p50_us": {}, "p99_us": {})", figures, 1e6 * traffic.outcome().median_latency,
                     1e6 * traffic.outcome().p99_latency);
}

std::string measure_mesh(const Run& run) {
  const bool ours = run.system == "fairlane";
  Crowd crowd{run, ours ? Crowd::Order::kept : Crowd::Order::lost};
  return measure_load(run, *(ours ? fairlane_mesh(run) : core_nats_mesh(run)), crowd);
}

// What the broker grows by while messages come that nobody takes.
std::string measure_waiting(const Run& run) {
  const std::unique_ptr<Pipeline> pipeline = start_pipeline(run);
  run_forked([&] { pipeline->prepare(); });
  const std::uint64_t before = pipeline->server().resident_bytes();
  Traffic traffic{{.size = run.size, .seconds = 0, .pacing = {.batch = run.messages}}};
  traffic.subscribed();
  run_forked([&] { pipeline->produce(traffic); });
  const std::uint64_t growth = pipeline->server().resident_bytes() - before;
  expect_unacked(*pipeline, run.messages);
  return fmt::format(R"("bytes_per_message": {})",
                     static_cast<double>(growth) / static_cast<double>(run.messages));
}

std::string measure_idle(const Run& run) {
  const ScratchFolder folder;
  const Fairlaned server{run.broker, folder.path()};
  const Seconds before = server.cpu_time();
  std::this_thread::sleep_for(Seconds{run.seconds});
  return fmt::format(R"("cpu_percent": {}, "resident_bytes": {})",
                     100 * (server.cpu_time() - before).count() / run.seconds, server.resident_bytes());
}

std::string measure_disk(const Run& run) {
  settle_disk();
  return fmt::format(R"("bytes_per_second": {}, "in_memory": {})", synced_write_rate(run.size, run.seconds),
                     scratch_is_in_memory());
}

}  // namespace

std::string measure(const Run& run) {
  if (run.kind == "pipeline") return measure_pipeline(run);
  if (run.kind == "mesh") return measure_mesh(run);
  if (run.kind == "waiting") return measure_waiting(run);
  if (run.kind == "idle") return measure_idle(run);
  if (run.kind == "disk") return measure_disk(run);
  if (run.kind == "backlog") return measure_backlog(run);
  throw std::invalid_argument("there is no such kind of run");
}

}  // namespace fairlane::bench
