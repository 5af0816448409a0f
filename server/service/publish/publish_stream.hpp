#pragma once

#include <deque>
#include <memory>
#include <mutex>
#include <vector>

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// Stores a stream of requests in order, and pauses it while a queue is full. A request is confirmed once all
// partitions have confirmed their parts of it and of the requests before it.
//
// It serves one queue at a time. A request for another waits until all before it are confirmed, or it could
// be stored first, or after one of them was refused.
class PublishStream final : public Pending, public std::enable_shared_from_this<PublishStream> {
 public:
  struct State {
    PublishTotals confirmed;
    // The next request may be sent.
    bool has_room = true;
    // Set once it has ended. `confirmed` is final then.
    std::optional<Outcome> outcome;
  };

  // `changed` runs on any thread, when the state may have changed by itself.
  static std::shared_ptr<PublishStream> open(const ContextRef& context, std::function<void()> changed);
  PublishStream(ContextRef context, std::function<void()> changed);

  // These are for the call's loop.
  void send(const PublishRequestRef& request);
  // Whether the last request went whole to another broker. If so, try_pass_on() may take the next without its
  // batches having been read. It declines one that has to go elsewhere.
  bool only_forwards() const;
  bool try_pass_on(const PublishRequestRef& request);
  // It ends with this outcome once the requests that were sent are confirmed.
  void finish(Outcome outcome);

  // For any thread.
  State state() const;

 private:
  // The requests that one partition has been sent.
  struct Route {
    // Null until it is needed.
    std::shared_ptr<PartitionPublisher> publisher;
    std::uint64_t sent = 0;
    PublishTotals confirmed;
    // Of those requests, the ones that count in the stream's totals.
    std::uint64_t counted = 0;
    Outcome refusal;
  };
  using RouteRef = std::shared_ptr<Route>;

  void cancel() override;
  bool finished() const override { return false; }

  // These run on the loop.
  bool is_for_current_queue(const PublishRequest& request);
  void switch_queue();
  void forward(const PublishRequestRef& request);
  void connect(std::uint32_t partition, const RouteRef& route);
  void end(std::uint32_t partition, const RouteRef& route, Refusal refusal);

  void progress(Route& route, const PublishTotals& confirmed);
  // These need the lock.
  void advance();
  void end_if_refused();
  template <class Predicate>
  bool all_routes(std::uint64_t partitions, Predicate holds);

  const ContextRef context_;
  const std::function<void()> changed_;

  // The loop's.
  EntryRef queue_;
  std::uint64_t catalog_version_ = 0;
  // It waits for its queue.
  PublishRequestRef next_;
  HeldBytes next_bytes_;

  mutable std::mutex mutex_;
  enum class Stage : std::uint8_t { forwarding, draining, resolving } stage_ = Stage::forwarding;
  // By partition.
  std::vector<RouteRef> routes_;
  // For each request, a bit for each partition that has a part of it.
  std::deque<std::uint64_t> unconfirmed_;
  PublishTotals totals_;
  // What finish() has asked for, and what it has ended with.
  std::optional<Outcome> wanted_outcome_;
  std::optional<Outcome> outcome_;
};

}  // namespace fairlane::service
