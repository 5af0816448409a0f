#include "server/runtime/internal_publisher.hpp"

#include "server/core/queue.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

// It owns itself until it is answered, which a queue that closes sees to.
class Courier final : public core::Publisher {
 public:
  Courier(std::string client, WhenFull when_full, std::function<void(const model::Outcome&)> done)
      : Publisher(std::move(client), when_full), done_(std::move(done)) {}

  void confirm(const core::Publication&) override { answer(std::nullopt); }
  void refuse(const model::Refusal& why) override { answer(why); }

  Shard* shard = nullptr;
  std::shared_ptr<Courier> self;

 private:
  void answer(const model::Outcome& refusal) {
    shard->keep(std::move(self));
    done_(refusal);
  }

  std::function<void(const model::Outcome&)> done_;
};

}  // namespace

InternalPublisher::Found InternalPublisher::of(const model::Result<QueueRef>& found) {
  if (const auto* refusal = std::get_if<model::Refusal>(&found)) return *refusal;
  InternalPublisher addressee;
  addressee.queue_ = std::get<QueueRef>(found);
  addressee.config_ = addressee.queue_->config();
  return addressee;
}

InternalPublisher::Found InternalPublisher::find(Broker& broker, std::string_view name) {
  if (!broker.in_cluster()) return of(broker.find(name));
  InternalPublisher addressee;
  addressee.forwarder_ = broker.forwarder();
  if (!addressee.forwarder_)
    return model::Refusal{model::Reason::owner_unavailable, "the broker is starting"};
  addressee.config_ = addressee.forwarder_->config_of(name);
  if (!addressee.config_) return model::unknown_queue(name);
  return addressee;
}

InternalPublisher::Found InternalPublisher::for_dead_letters(Broker& broker, const model::QueueConfig& from) {
  return broker.in_cluster() ? find(broker, from.dead_letter_queue)
                             : of(broker.find_or_create(from.dead_letter_queue, from.creator, from.storage));
}

NodeMemory InternalPublisher::memory() const { return queue_ ? queue_->shard.memory() : NodeMemory(); }

void InternalPublisher::send(std::string client, core::Publication publication,
                             core::Publisher::WhenFull when_full, Forwarder::Done done) const {
  if (forwarder_) return forwarder_->send(config_->name, client, publication, when_full, std::move(done));
  queue_->shard.post([queue = queue_, publication = std::move(publication),
                      courier = std::make_shared<Courier>(std::move(client), when_full, std::move(done))](
                         Shard& shard) mutable {
    courier->shard = &shard;
    courier->self = courier;
    core::Queue* state = shard.open(queue);
    if (state == nullptr) return courier->refuse(Shard::why_closed(*queue));
    state->publish(*courier, std::move(publication), shard.now());
  });
}

}  // namespace fairlane::runtime
