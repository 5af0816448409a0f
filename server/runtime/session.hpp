// The shard's side of a call. The transport implements these; their methods run on the shard.
#pragma once

#include <cstdint>
#include <map>

#include "server/core/consumer.hpp"
#include "server/core/publisher.hpp"
#include "server/runtime/engine.hpp"

namespace fairlane::runtime {

class Session {
 public:
  virtual ~Session() = default;

  // Sends what the turn's effects have gathered.
  virtual void flush() = 0;

 protected:
  // Asks for one flush() at the end of the shard's current turn.
  void flush_later();

 private:
  friend class Shard;
  bool flush_due_ = false;
};

// While it has unanswered requests, its owner keeps it alive or hands it to Port::withdraw.
class PublishSession : public Session, public core::Publisher {
 public:
  using Publisher::Publisher;

 private:
  friend class Port;
  // The sending thread's.
  std::uint64_t commands_sent_ = 0;
  // The shard's.
  std::uint64_t commands_run_ = 0;
  std::map<std::uint64_t, CommandPtr> early_commands_;
};

// After Port::subscribe, its owner keeps it alive until handing it to Port::leave.
class ConsumeSession : public Session, public core::Outlet {
 public:
  virtual void subscribed(const core::QueueConfig& config) = 0;
  // The call is to end with this.
  virtual void refuse(const core::Refusal& why) = 0;
  // One Port::settle is done with.
  virtual void settled(const core::Settlement& settlement) = 0;
  // It was stopped while holding messages. They are revoked, and return once it leaves.
  virtual void stopped() = 0;
  // All that it held is back in the queue. If it left gracefully, its acks are synced, or refuse() has said
  // why not.
  virtual void left() = 0;

 private:
  friend class Port;
  void end(const core::Refusal& why) final {
    consumer_ = nullptr;
    refuse(why);
  }

  // Null unless it is subscribed.
  core::Consumer* consumer_ = nullptr;
};

}  // namespace fairlane::runtime
