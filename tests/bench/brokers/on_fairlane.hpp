#pragma once

#include "tests/bench/brokers/brokers.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {

// The server's part of a setup.
template <typename Load>
class OnFairlane : public Setup<Load> {
 public:
  explicit OnFairlane(const Run& run) : run_(run), server_(run, folder_.path()) {}

  const ServerProcess& server() const override { return server_.first(); }
  Seconds cpu_time() const override { return server_.cpu_time(); }
  std::string counts() const override { return server_.counts(); }
  void prepare() override {
    server_.create_queue(run_.medium == Medium::disk ? Storage::durable : Storage::memory);
  }
  std::uint64_t unacked() override { return server_.first().unacked(); }

 protected:
  const Run run_;
  ScratchFolder folder_;
  Brokers server_;
};

}  // namespace fairlane::bench
