#pragma once

#include <string>

#include "tests/bench/brokers/server_process.hpp"

namespace fairlane::bench {

// A running bench_relay.
class RelayServer : public ServerProcess {
 public:
  explicit RelayServer(const std::string& program) : ServerProcess({program}, "ready ") {}

  std::string address() const {
    const std::string text = output();
    const std::size_t start = text.find("127.0.0.1:", text.find("ready "));
    return text.substr(start, text.find('\n', start) - start);
  }
};

}  // namespace fairlane::bench
