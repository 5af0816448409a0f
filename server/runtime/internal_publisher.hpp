#pragma once

#include <functional>
#include <optional>
#include <string>
#include <variant>

#include "server/core/admission/publisher.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::runtime {

// A queue that the broker itself publishes to, under a client's name. Any thread may use it.
class InternalPublisher {
 public:
  using Found = model::Result<InternalPublisher>;

  static Found find(Broker& broker, std::string_view name);
  // A single broker creates it if need be.
  static Found for_dead_letters(Broker& broker, const model::QueueConfig& from);

  const model::QueueConfig& config() const { return *config_; }
  // For the runs that it is sent.
  NodeMemory memory() const;
  // One request. `done` runs on any thread, with the refusal if there is one.
  void send(std::string client, core::Publication publication, core::Publisher::WhenFull when_full,
            Forwarder::Done done) const;

 private:
  static Found of(const model::Result<QueueRef>& found);

  std::shared_ptr<const model::QueueConfig> config_;
  // One of these is set.
  QueueRef queue_;
  std::shared_ptr<Forwarder> forwarder_;
};

}  // namespace fairlane::runtime
