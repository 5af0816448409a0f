#pragma once

#include <map>
#include <memory>
#include <string>

#include "server/core/queue.hpp"
#include "server/runtime/hosted_queue.hpp"

namespace fairlane::runtime {

class Pull;

// What a shard keeps for one queue: the core's state, and its links to the disk and the dead-letter queue.
class QueueState final : private core::Journal, private core::DeadLetters {
 public:
  QueueState(HostedQueue& hosted, const core::Limits& limits, core::Budget& budget);

  // Keyed by receipt. The pulls are declared before `queue`, whose destructor ends its consumers.
  std::map<std::string, std::shared_ptr<Pull>, std::less<>> pulls;
  // Expired unless a redrive is under way.
  std::weak_ptr<void> redrive;
  core::Queue queue;

 private:
  void commit(core::Commit commit) override;
  void load(std::vector<core::Load> loads) override;
  void send(const core::DeadLetter& letter) override;

  HostedQueue& hosted_;
  model::Time quiet_until_;
};

}  // namespace fairlane::runtime
