// Takes one measurement on a fresh server and prints it as JSON, for run.py.
#include <fmt/format.h>

#include <csignal>

#include "tests/bench/fairness/flood.hpp"
#include "tests/bench/fairness/shares.hpp"

namespace fairlane::bench {
namespace {

constexpr const char* usage =
    "usage: fairness_bench RUN FAIRLANED SECONDS SEED\n"
    "RUN: baseline, fairlane, jetstream, redis, rabbitmq, shares, fifo-shares, worker-time or mixed\n"
    "A run on Fairlane may begin with default-, for consumers that prefetch as they do by default.";

std::unique_ptr<WorkQueue> start(const std::string& name, const std::string& broker, Prefetch prefetch) {
  if (name == "baseline" || name == "fairlane" || name == "mixed")
    return std::make_unique<FairlaneQueue>(broker, Ordering::per_source, prefetch);
  if (name == "jetstream") return start_jetstream();
  if (name == "redis") return start_redis();
  if (name == "rabbitmq") return start_rabbitmq();
  throw std::invalid_argument(usage);
}

std::string measure(const std::string& run, const std::string& broker, Seconds length, std::uint32_t seed) {
  const Prefetch prefetch = run.starts_with("default-") ? Prefetch::client_default : Prefetch::none;
  const std::string name = prefetch == Prefetch::none ? run : run.substr(run.find('-') + 1);
  if (name == "shares" || name == "fifo-shares") {
    FairlaneQueue queue{broker, name == "shares" ? Ordering::per_source : Ordering::fifo, prefetch};
    const Shares shares = measure_shares(queue, length);
    return fmt::format(R"("received": [{}], "drained": {}, "broker_index": {})",
                       fmt::join(shares.received, ","), shares.drained, shares.broker_index);
  }
  if (name == "worker-time") {
    FairlaneQueue queue{broker, Ordering::per_source, prefetch};
    const WorkerTime time = measure_worker_time(queue, length);
    return fmt::format(R"("quick": {}, "slow": {})", time.quick.count(), time.slow.count());
  }
  const Pressure pressure = name == "baseline" ? Pressure::no_backlog : Pressure::flood;
  const JobMix mix = name == "mixed" ? JobMix::mixed : JobMix::even;
  const Waits waits = measure_waits(*start(name, broker, prefetch), pressure, mix, length, seed);
  return fmt::format(R"("handled": [{}], "unhandled": [{}], "busy": {}, "backlog": {})",
                     fmt::join(waits.handled, ","), fmt::join(waits.unhandled, ","), waits.busy,
                     waits.backlog);
}

}  // namespace
}  // namespace fairlane::bench

int main(int argc, char** argv) try {
  using namespace fairlane::bench;
  // A server that dies is reported by the client that writes to it.
  std::signal(SIGPIPE, SIG_IGN);
  if (argc != 5 || !(std::stod(argv[3]) > 0)) throw std::invalid_argument(usage);
  fmt::print("{{{}}}\n", measure(argv[1], argv[2], Seconds{std::stod(argv[3])}, std::stoi(argv[4])));
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "bench: {}\n", error.what());
  return 1;
}
