// Takes measurements for run.py. Each line of input has the fields of a Run as NAME VALUE pairs, and is
// answered by a line of JSON.
#include <absl/synchronization/mutex.h>
#include <fmt/format.h>

#include <csignal>
#include <filesystem>
#include <iostream>
#include <sstream>

#include "tests/bench/brokers/measure.hpp"

namespace fairlane::bench {
namespace {

void read_fields(const std::string& line, Run& run) {
  std::istringstream words{line};
  for (std::string name; words >> name;) {
    const auto field = [&](std::string_view wanted, auto& value) { return name == wanted && words >> value; };
    if (bool durable = false; field("durable", durable)) {
      run.medium = durable ? Medium::disk : Medium::memory;
    } else if (!field("kind", run.kind) && !field("system", run.system) && !field("mode", run.mode) &&
               !field("route", run.route) && !field("size", run.size) && !field("seconds", run.seconds) &&
               !field("batch", run.pacing.batch) && !field("window", run.pacing.window) &&
               !field("rate", run.pacing.rate) && !field("phase", run.pacing.phase) &&
               !field("producers", run.producers) && !field("consumers", run.consumers) &&
               !field("sources", run.sources) && !field("messages", run.messages)) {
      throw std::invalid_argument("cannot read the field " + name);
    }
  }
}

}  // namespace
}  // namespace fairlane::bench

int main(int argc, char** argv) try {
  using namespace fairlane::bench;
  // A server that dies is reported by the client that writes to it.
  std::signal(SIGPIPE, SIG_IGN);
  // As docs/guides/cpp.md advises, and for the relay's clients too.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  if (argc != 2) throw std::invalid_argument("usage: broker_bench FAIRLANED, as run by ./dev bench");
  const std::string relay = std::filesystem::read_symlink("/proc/self/exe").replace_filename("bench_relay");
  for (std::string line; std::getline(std::cin, line);) {
    Run run{.broker = argv[1], .relay = relay};
    read_fields(line, run);
    std::cout << '{' << measure(run) << '}' << std::endl;
  }
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "bench: {}\n", error.what());
  return 1;
}
