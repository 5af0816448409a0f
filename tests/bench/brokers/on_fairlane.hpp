#pragma once

#include "tests/bench/brokers/fairlaned.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {

// The server's part of a setup.
template <typename Load>
class OnFairlane : public Setup<Load> {
 public:
  explicit OnFairlane(const Run& run)
      : run_(run),
        server_(run.broker, folder_.path(), run.mode == "unix" ? Socket::unix_domain : Socket::tcp) {}

  const ServerProcess& server() const override { return server_; }
  void prepare() override {
    server_.create_queue(run_.medium == Medium::disk ? Storage::durable : Storage::memory);
  }
  std::uint64_t unacked() override { return server_.unacked(); }

 protected:
  const Run run_;
  ScratchFolder folder_;
  Fairlaned server_;
};

}  // namespace fairlane::bench
