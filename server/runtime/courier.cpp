#include "server/runtime/courier.hpp"

#include "server/core/queue.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

// It owns itself until it is answered, which a queue that closes sees to.
class Courier final : public core::Publisher {
 public:
  Courier(std::string client, WhenFull when_full,
          std::function<void(const std::optional<core::Refusal>&)> done)
      : Publisher(std::move(client), when_full), done_(std::move(done)) {}

  void confirm(const core::Publication&) override { answer(std::nullopt); }
  void refuse(const core::Refusal& why) override { answer(why); }

  Shard* shard = nullptr;
  std::shared_ptr<Courier> self;

 private:
  void answer(const std::optional<core::Refusal>& refusal) {
    shard->keep(std::move(self));
    done_(refusal);
  }

  std::function<void(const std::optional<core::Refusal>&)> done_;
};

}  // namespace

Addressee::Found Addressee::of(const QueueOrRefusal& found) {
  if (const auto* refusal = std::get_if<core::Refusal>(&found)) return *refusal;
  Addressee addressee;
  addressee.queue_ = std::get<QueueRef>(found);
  addressee.config_ = addressee.queue_->config();
  return addressee;
}

Addressee::Found Addressee::find(Broker& broker, std::string_view name) {
  if (!broker.in_cluster()) return of(broker.find(name));
  Addressee addressee;
  addressee.forwarder_ = broker.forwarder();
  if (!addressee.forwarder_) return core::Refusal{core::Reason::owner_unavailable, "the broker is starting"};
  addressee.config_ = addressee.forwarder_->config_of(name);
  if (!addressee.config_) return core::unknown_queue(name);
  return addressee;
}

Addressee::Found Addressee::for_dead_letters(Broker& broker, const core::QueueConfig& from) {
  return broker.in_cluster() ? find(broker, from.dead_letter_queue)
                             : of(broker.find_or_create(from.dead_letter_queue, from.creator, from.storage));
}

NodeMemory Addressee::memory() const { return queue_ ? queue_->shard.memory() : NodeMemory(); }

void Addressee::send(std::string client, core::Publication publication, core::Publisher::WhenFull when_full,
                     Forwarder::Done done) const {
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
