// One partition of a queue, as the service sees it. It is the same whether the partition is on this broker or
// on another.
//
// Methods are called on the call's loop. Callbacks run on any thread, and never from within the method that
// they were passed to. Ids, tags and receipts are the partition's own.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "server/model/consuming.hpp"
#include "server/model/listing.hpp"
#include "server/model/publish_request.hpp"
#include "server/service/context.hpp"

namespace fairlane::service {

using WhenFull = core::Publisher::WhenFull;
using Batches = std::span<const PublishRequest::Batch>;

// Requests on their way into a partition. They are confirmed in order, and nothing is stored after a refusal.
class PartitionPublisher : public Pending {
 public:
  // It is called when the totals have risen, when there is room again, and at the end. `refusal` is null
  // before that.
  using Listener = std::function<void(const PublishTotals& confirmed, const Refusal* refusal)>;

  // These batches of the request, as one request.
  virtual void send(const PublishRequestRef& request, Batches batches) = 0;
  // No more requests follow. Those that were sent are still answered.
  virtual void close() = 0;
  // For any thread.
  virtual bool has_room() const = 0;
};

// One consumer of a partition.
class PartitionSubscription : public Pending {
 public:
  virtual void settle(Settlement settlement) = 0;
  virtual bool has_room() const = 0;
  // After its listener has been full.
  virtual void resume() = 0;
  // Ends its deliveries. It ends at once if it holds nothing. Otherwise its messages are revoked, the notice
  // Stopped follows, and it should then leave.
  virtual void stop() = 0;
  virtual void leave(Departure departure) = 0;
  // This broker is shutting down. The consumer is to learn which of its acks came in time.
  virtual void shut_down() = 0;
  // Whether the listener has had, or is about to get, the notice Subscribed.
  virtual bool subscribed() const = 0;
};

struct PeekRequest {
  Scope scope;
  MessageId after;
  std::uint32_t most = 0;
};

struct RedriveRequest {
  Scope scope;
  // Zero means all.
  std::uint64_t most = 0;
  // Empty sends each message back where it came from.
  std::string to_queue;
};

// It is cheap, and may be dropped while its work goes on. The context cancels that work when it closes.
class Partition {
 public:
  virtual ~Partition() = default;

  // With WhenFull::refuse it takes one request.
  virtual std::shared_ptr<PartitionPublisher> open_publisher(WhenFull when_full,
                                                             PartitionPublisher::Listener listener) = 0;
  // `ended` runs once, without a refusal if the consumer has left and its acks are stored.
  virtual std::shared_ptr<PartitionSubscription> subscribe(const Subscription& subscription,
                                                           std::shared_ptr<ConsumeListener> listener,
                                                           Finished ended) = 0;
  virtual void pull(const Subscription& subscription, Duration wait, Done<Pulled> done) = 0;
  virtual void settle(const std::string& receipt, const Settlement& settlement, Done<Settled> done) = 0;

  // These three answer once their effect would survive a crash. The numbers are those of messages.
  virtual void purge(const Scope& scope, Done<std::uint64_t> done) = 0;
  virtual void redrive(const RedriveRequest& request, Done<std::uint64_t> done) = 0;
  virtual void resume_source(const Scope& scope, bool skip, Done<Nothing> done) = 0;

  // It may give fewer messages than there are, to keep the answer small.
  virtual void peek(const PeekRequest& request, Done<std::vector<OwnedDelivery>> done) = 0;
  virtual void list_clients(const Scope& scope, const PageRequest& page, Done<Page<ClientInfo>> done) = 0;
  virtual void list_sources(const Scope& scope, std::optional<SourceState> only, const PageRequest& page,
                            Done<Page<SourceInfo>> done) = 0;
  virtual void list_consumers(const Scope& scope, const PageRequest& page, Done<ConsumerPage> done) = 0;
};

struct PartitionAddress {
  std::string broker;
  std::string name;
  std::uint64_t epoch = 0;
};

// Where partitions are: this broker, or the other brokers of its cluster.
class PartitionHost {
 public:
  using Reported = std::function<void(std::vector<PartitionReport>)>;

  virtual ~PartitionHost() = default;

  virtual Result<std::unique_ptr<Partition>> open(const ContextRef& context, PartitionAddress address) = 0;
  // For partitions of one broker, which first acts on that revision of the catalog. The reports are in the
  // same order.
  virtual void report(const ContextRef& context, std::vector<PartitionAddress> partitions, Detail detail,
                      std::uint64_t revision, Reported done) = 0;
};

}  // namespace fairlane::service
