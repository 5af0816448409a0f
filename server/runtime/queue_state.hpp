#pragma once

#include <map>
#include <memory>
#include <string>

#include "server/core/queue.hpp"
#include "server/runtime/hosted_queue.hpp"

namespace fairlane::runtime {

class Pull;

// What a shard keeps of one queue: the core's state, and its ways to the disk and to its dead-letter queue.
class QueueState final : private core::Journal, private core::DeadLetters {
 public:
  QueueState(HostedQueue& hosted, const core::Limits& limits, core::Budget& budget);

  // By receipt. They come first, as the queue ends its consumers when it is destroyed.
  std::map<std::string, std::shared_ptr<Pull>, std::less<>> pulls;
  // Alive while one is under way.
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
