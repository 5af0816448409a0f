#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "server/model/consuming.hpp"
#include "server/runtime/hosted_queue.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {

// A consumer without a stream. It waits for one cycle's deliveries, and then lives on under its receipt until
// all of them are settled or revoked. Its methods run on the queue's shard.
class Pull final : public Session, private core::DeliverySink, public std::enable_shared_from_this<Pull> {
 public:
  // The call that waits.
  class Answer {
   public:
    virtual ~Answer() = default;
    virtual Flow add(const core::Delivery& delivery) = 0;
    // The receipt is empty if nothing was added.
    virtual void send(const std::string& receipt) = 0;
    virtual void refuse(const model::Refusal& why) = 0;
  };

  Pull(const QueueRef& queue, std::shared_ptr<Answer> answer)
      : queue_(queue), shard_(queue->shard), answer_(std::move(answer)) {}

  void start(const model::Subscription& subscription, model::Duration wait);
  // Ends the wait because the caller has gone. This does nothing once the answer is sent.
  void cancel();

  // A receipt that is unknown, or another client's, holds nothing.
  static void settle(const QueueRef& queue, const std::string& client, const std::string& receipt,
                     const model::Settlement& settlement,
                     const std::function<void(model::Result<model::Settled>)>& done);

 private:
  Flow deliver(const core::Delivery& delivery) override;
  void revoke(model::TagRange tags) override;
  void end(const model::Refusal& why) override;
  void flush() override;

  void give_up_after(model::Duration wait, int extensions);
  void leave();

  // The pointer is weak because the queue's state owns this Pull.
  const std::weak_ptr<HostedQueue> queue_;
  Shard& shard_;
  // Null once the answer has been sent.
  std::shared_ptr<Answer> answer_;
  // Null once the consumer has left its group.
  core::Consumer* consumer_ = nullptr;
  std::string receipt_;
  Shard::Timer timer_;
};

}  // namespace fairlane::runtime
