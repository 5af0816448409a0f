// The shard's side of a call. The service implements these interfaces, and their methods run on the shard.
#pragma once

#include <cstdint>
#include <map>

#include "server/core/admission/publisher.hpp"
#include "server/core/dispatch/consumer.hpp"
#include "server/runtime/ingress/engine.hpp"

namespace fairlane::runtime {

class Session {
 public:
  virtual ~Session() = default;

  // Sends the output that the session has gathered during this cycle.
  virtual void flush() = 0;

 protected:
  // Asks for one flush() at the end of the shard's current cycle.
  void flush_later();

 private:
  friend class Shard;
  bool flush_due_ = false;
};

// While the session has unanswered requests, its owner keeps it alive or hands it to CommandSender::withdraw.
class PublishSession : public Session, public core::Publisher {
 public:
  using Publisher::Publisher;

 private:
  friend class CommandSender;
  // Only the sending thread uses this.
  std::uint64_t commands_sent_ = 0;
  // Only the shard uses these.
  std::uint64_t commands_run_ = 0;
  std::map<std::uint64_t, CommandPtr> early_commands_;
};

// After CommandSender::subscribe, its owner keeps it alive until handing it to CommandSender::leave.
class ConsumeSession : public Session, public core::DeliverySink {
 public:
  virtual void subscribed(const model::QueueConfig& config) = 0;
  // The call must end with this refusal.
  virtual void refuse(const model::Refusal& why) = 0;
  // The shard has finished with one CommandSender::settle.
  virtual void settled(const model::Settlement& settlement) = 0;
  // The consumer was stopped while holding messages. They are revoked, and are requeued once it leaves.
  virtual void stopped() = 0;
  // All of the consumer's messages are back in the queue. If it left gracefully, its acks are synced, or
  // refuse() has said why not.
  virtual void left() = 0;

 private:
  friend class CommandSender;
  void end(const model::Refusal& why) final {
    consumer_ = nullptr;
    refuse(why);
  }

  // Null unless the session is subscribed.
  core::Consumer* consumer_ = nullptr;
};

}  // namespace fairlane::runtime
