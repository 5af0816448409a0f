#include "server/core/queue.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/core/check.hpp"

namespace fairlane::core {

Queue::Queue(QueueConfig config, const Limits& limits, Budget& budget)
    : config_(std::move(config)),
      limits_(limits),
      clients_(config_, limits_, budget),
      admission_(config_, limits_, budget, clients_, std::bind_front(&Queue::store, this)),
      group_(Group::create(config_, limits_, [this](const Slice& slice) { retire(slice); })) {}

Queue::~Queue() { close(shutting_down()); }

void Queue::publish(Publisher& publisher, Publication publication, const Now& now) {
  admission_.publish(publisher, std::move(publication), now);
}

void Queue::store(Client& client, Publisher& publisher, Publication& publication, const Now& now) {
  for (Publication::Batch& batch : publication.batches()) {
    Run& run = clients_.hold(client, publication.source(batch), std::move(batch.run));
    run.first_id = std::exchange(next_id_, next_id_ + run.count());
    run.stored_at = now.steady;
    run.publish_time = now.wall;
    run.unacked = run.count();

    const std::uint64_t bytes = run.size(0, run.count());
    backlog_bytes_ += bytes;
    client.counters->published_bytes += bytes;
    group_->append(run);
  }
  backlog_messages_ += publication.messages();
  client.counters->published_messages += publication.messages();
  publisher.confirm(publication);
}

void Queue::retire(const Slice& slice) {
  Run& run = *slice.run;
  FAIRLANE_CHECK(slice.count() <= run.unacked);
  backlog_messages_ -= slice.count();
  backlog_bytes_ -= run.size(slice.begin, slice.end);
  run.unacked -= slice.count();
  if (run.unacked == 0) clients_.release(run, now_);
}

std::variant<Consumer*, Refusal> Queue::subscribe(const Subscription& subscription, Outlet& outlet) {
  if (subscription.group != default_group) {
    return Refusal{Reason::unknown_group,
                   fmt::format("queue {} has no group {}; its only group is \"{}\"", quote(config_.name),
                               quote(subscription.group), default_group)};
  }
  Client* client = clients_.find_or_add(subscription.client);
  if (client == nullptr) return too_many_clients(config_, limits_);
  return &group_->join(subscription, *client, outlet);
}

std::optional<Refusal> Queue::settle(Consumer& consumer, const Settlement& settlement, const Now& now) {
  now_ = now.steady;
  return group_->settle(consumer, settlement, now.steady);
}

void Queue::leave(Consumer& consumer, Departure departure, const Now& now) {
  Client& client = *consumer.client;
  group_->leave(consumer, departure, now.steady);
  clients_.note_if_idle(client, now.steady);
}

void Queue::advance(const Now& now) {
  admission_.advance(now);
  group_->advance(now.steady);
  clients_.forget_idle(now.steady);
}

Time Queue::next_deadline() const {
  return std::min({admission_.next_deadline(), group_->next_deadline(), clients_.next_deadline()});
}

void Queue::close(const Refusal& why) {
  admission_.refuse_all(why, now_);
  group_->close(why, now_);
}

QueueTotals Queue::totals() const {
  return {.backlog_messages = backlog_messages_,
          .backlog_bytes = backlog_bytes_,
          .in_flight_messages = group_->in_flight(),
          .consumers = group_->consumer_count(),
          .sources = clients_.source_count(),
          .paused_publishers = admission_.paused_publishers(),
          .memory_bytes = clients_.memory_bytes()};
}

QueueStats Queue::stats(const Now& now) {
  QueueStats stats{config_.name, totals()};
  group_->meter().advance(now.steady);
  clients_.report(group_->meter(), stats);
  return stats;
}

}  // namespace fairlane::core
