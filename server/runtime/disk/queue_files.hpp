#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "server/core/durability/journal.hpp"
#include "server/model/queue_config.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

// One queue's storage. Any thread may call its methods, which return at once. The work and the callbacks run
// in order on a disk thread.
class QueueFiles {
 public:
  virtual ~QueueFiles() = default;

  // Makes sure that the definition is synced. After a failure, it is retried in the background.
  virtual void define(std::function<void(model::Outcome)> done) = 0;
  virtual void redefine(model::QueueConfig config, std::function<void(model::Outcome)> done) = 0;
  virtual void commit(core::Commit commit, std::function<void(core::Commit, model::Outcome)> done) = 0;
  virtual void load(std::vector<core::Load> loads, NodeMemory memory,
                    std::function<void(std::vector<core::Load>, model::Outcome)> done) = 0;
  // A second call reports the outcome of the first.
  virtual void remove(std::function<void(model::Outcome)> done) = 0;
  // Leaves the files as they are. Nothing changes them afterwards.
  virtual void close(std::function<void()> done) = 0;

  // Starts maintenance. `started` follows the first attempt to store a new queue. `faulted` is called once if
  // fault() is set, now or later.
  virtual void start(std::function<void()> started, std::function<void()> faulted) = 0;

  // Why the queue refuses service, or null. A fault is never cleared.
  virtual const model::Refusal* fault() const = 0;
  // Whether the fault is a missing folder. Such a queue may be removed, as it has nothing left to lose.
  virtual bool missing() const = 0;
  virtual std::uint64_t disk_bytes() const = 0;
};

}  // namespace fairlane::runtime
