#include <CLI/CLI.hpp>

#include <csignal>
#include <iostream>

#include "tests/bench/brokers/report.hpp"

int main(int argc, char** argv) {
  using namespace fairlane::bench;
  // With its headers, a larger message is over nats-server's default limit.
  constexpr std::size_t max_size = 1'000'000;
  const CLI::Range duration{0.01, 3600.0};

  Workload workload;
  bool json = false;
  CLI::App app{"Compares Fairlane with core NATS, JetStream and Redis Streams, starting each server itself."};
  app.option_defaults()->always_capture_default();
  app.add_option("--size", workload.size, "Bytes in a message")
      ->check(CLI::Range(Traffic::min_size, max_size));
  app.add_option("--seconds", workload.seconds, "Length of each run")->check(duration);
  app.add_option("--rounds", workload.rounds, "Runs of each system")->check(CLI::Range(1, 1000));
  app.add_option("--trial-seconds", workload.trial_seconds,
                 "Length of the runs that pick a peer's best setting")
      ->check(duration);
  app.add_option("--idle-seconds", workload.idle_seconds, "How long to watch an idle broker")
      ->check(duration);
  app.add_flag("--json", json, "Print the report as JSON");
  CLI11_PARSE(app, argc, argv);

  // A server that dies is reported by the client that writes to it.
  std::signal(SIGPIPE, SIG_IGN);
  try {
    const Results results = measure(workload);
    std::cout << (json ? json_report(workload, results) : text_report(workload, results));
  } catch (const std::exception& error) {
    std::cerr << "bench: " << error.what() << '\n';
    return 1;
  }
}
