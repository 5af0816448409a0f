#include "server/core/queue.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::core {
namespace {

// One client's part of a commit. It bounds how long a flood makes the others wait for their confirmations.
constexpr std::uint64_t max_gathered_bytes = 4 << 20;

void confirm(Publisher& publisher, const Publication& publication) {
  publication.ends_request() ? publisher.confirm(publication) : publisher.confirm_part(publication);
}

}  // namespace

Queue::Queue(QueueConfig config, const Limits& limits, Budget& budget, Journal* journal,
             DeadLetters* dead_letters)
    : config_(std::move(config)),
      limits_(limits),
      clients_(config_, limits_, budget),
      admission_(config_, limits_, budget, clients_, *this),
      deduplication_(limits_, budget) {
  FAIRLANE_CHECK((journal != nullptr) == (config_.storage == Storage::durable));
  if (journal != nullptr) {
    commits_.emplace(*journal);
    pager_.emplace(limits_, budget, clients_, *journal);
  }
  backlog_.emplace(Backlog::Parts{config_, limits_, clients_, commits_ ? &*commits_ : nullptr,
                                  pager_ ? &*pager_ : nullptr, dead_letters});
  for (const auto& group : backlog_->groups()) group_numbers_.push_back(group->context.number);
}

Queue::~Queue() { close(shutting_down(), {}); }

void Queue::restore(Recovered recovered, const Now& now) {
  next_id_ = recovered.next_id;
  pager_->set_first_new_id(next_id_);
  deduplication_.restore(recovered.producers);
  backlog_->restore(recovered, now.steady);
}

void Queue::reconfigure(QueueConfig config, const Now& now) {
  config_ = std::move(config);
  backlog_->reconfigure(now.steady);
  group_numbers_.clear();
  for (const auto& group : backlog_->groups()) group_numbers_.push_back(group->context.number);
}

void Queue::publish(Publisher& publisher, Publication publication, const Now& now) {
  admission_.publish(publisher, std::move(publication), now);
}

void Queue::withdraw(Publisher& publisher, const Now& now) {
  admission_.withdraw(publisher, now.steady);
  if (std::exchange(publisher.unconfirmed_, 0) != 0) commits_->withdraw(publisher);
}

void Queue::store(Client* client, Publisher& publisher, Publication& publication, const Now& now) {
  for (Publication::Batch& batch : publication.batches()) {
    Run& run = *batch.run;
    clients_.hold(clients_.add_messages(*client, publication.source(batch), run.count(), batch.bytes), run);
    run.first_id = std::exchange(next_id_, next_id_ + run.count());
    run.ready_at = now.steady + batch.delay;
    clients_.note_delay(batch.delay);
    run.publish_time = now.wall;
  }
  publisher.admit(publication);
  if (!commits_) {
    deduplication_.stored(publisher.client_name(), publication);
    accept(publisher.client_name(), publication, group_numbers_, now.steady);
    backlog_->remove_empty_sources(now.steady);
    return confirm(publisher, publication);
  }

  if (client != nullptr) {
    unwritten_messages_ += publication.messages();
    unwritten_bytes_ += publication.bytes();
    if (std::exchange(client->gathered_after, commits_->number()) != commits_->number())
      client->gathered_bytes = 0;
    client->gathered_bytes += publication.footprint();
  }
  deduplication_.expect(publisher.client_name(), publication);
  // A duplicate waits too: its original may be in a commit that is yet to fail.
  ++publisher.unconfirmed_;
  commits_->add(publisher, std::move(publication));
}

bool Queue::busy(const Client& client) const {
  return commits_ && client.gathered_after == commits_->number() &&
         client.gathered_bytes >= max_gathered_bytes;
}

void Queue::accept(const std::string& client_name, Publication& publication,
                   std::span<const GroupNumber> groups, Time now) {
  if (publication.duplicate) {
    Client* client = clients_.add_publisher(client_name, now);
    if (client == nullptr) return;
    client->counters->published.shown = true;
    client->counters->published.duplicates += publication.messages();
    return clients_.note_if_idle(*client, now);
  }
  if (publication.only_group) {
    const auto only = std::find(groups.begin(), groups.end(), *publication.only_group);
    groups = {only, only == groups.end() ? only : only + 1};
  }
  for (Publication::Batch& batch : publication.batches()) {
    PublishCounters& counters = batch.run->source->client->counters->published;
    counters.shown = true;
    counters.messages += batch.run->count();
    counters.bytes += batch.bytes;
    backlog_->add(*batch.run, batch.bytes, batch.run->ready_at - batch.delay, groups, now);
  }
}

void Queue::reject(Publication& publication) {
  for (Publication::Batch& batch : publication.batches()) {
    next_id_ = std::min(next_id_, batch.run->first_id);
    backlog_->discard(*batch.run, batch.bytes);
  }
}

void Queue::committed(Commit commit, const Outcome& failure, const Now& now) {
  if (failure) deduplication_.drop_expected();
  // A group that was added during the commit starts after it.
  std::vector<GroupNumber> groups;
  groups.reserve(commit.groups.size());
  for (const Commit::Progress& progress : commit.groups) groups.push_back(progress.group);
  for (auto& [publisher, request] : commits_->finish(std::move(commit), failure, now.steady)) {
    Publication& publication = request.publication;
    if (!publication.batches().empty()) {
      unwritten_messages_ -= publication.messages();
      unwritten_bytes_ -= publication.bytes();
    }
    if (failure) {
      if (!closed_) reject(publication);
      if (publisher != nullptr && std::exchange(publisher->unconfirmed_, 0) != 0)
        admission_.refuse(*publisher, *failure, now.steady);
      continue;
    }

    if (const auto forgotten = deduplication_.stored(request.client, publication))
      commits_->forget_producer(request.client, *forgotten);
    // A closed queue has no more use for the runs.
    if (!closed_) accept(request.client, publication, groups, now.steady);
    if (publisher == nullptr) continue;
    confirm(*publisher, publication);
    if (--publisher->unconfirmed_ == 0 && publisher->refusal_) publisher->refuse(*publisher->refusal_);
  }
  backlog_->remove_empty_sources(now.steady);
}

void Queue::loaded(std::vector<Load> loads, const Now& now) {
  if (!closed_) backlog_->schedule_loaded(pager_->loaded(std::move(loads), now), now.steady);
}

void Queue::load_failed(const Now& now) {
  if (!closed_) pager_->load_failed(now.steady);
}

Result<Consumer*> Queue::subscribe(const Subscription& subscription, DeliverySink& sink) {
  const auto group = find_group(subscription.group);
  if (const auto* refusal = std::get_if<Refusal>(&group)) return *refusal;
  Client* client = clients_.add_consumer(subscription.client);
  if (client == nullptr) return too_many_clients(config_, limits_);
  return &std::get<Group*>(group)->join(subscription, *client, sink);
}

Outcome Queue::settle(Consumer& consumer, const Settlement& settlement, const Now& now) {
  Outcome refusal = consumer.group->settle(consumer, settlement, now.steady);
  backlog_->remove_empty_sources(now.steady);
  return refusal;
}

void Queue::stop_consumers() {
  for (const auto& group : backlog_->groups()) group->stop_consumers();
}

void Queue::revoke_held() {
  for (const auto& group : backlog_->groups()) group->revoke_held();
}

std::uint32_t Queue::consumers_of(std::string_view client) const {
  const Client* found = clients_.find(client);
  return found == nullptr ? 0 : found->consumers;
}

void Queue::dead_letter_answered(GroupNumber group, std::uint64_t ticket, bool stored, const Now& now) {
  if (Group* found = closed_ ? nullptr : backlog_->find(group))
    found->dead_letter_answered(ticket, stored, now.steady);
  backlog_->remove_empty_sources(now.steady);
}

void Queue::when_synced(Commits::Synced synced) {
  if (!commits_) return synced(std::nullopt);
  commits_->when_synced(std::move(synced));
}

void Queue::advance(const Now& now) {
  // Expiry frees space, so it comes before admission.
  if (!closed_) backlog_->expire(now);
  admission_.advance(now);
  // Starting a commit empties the next one, which paused requests may be waiting for.
  if (commits_ && commits_->advance(now.steady)) admission_.advance(now);
  if (closed_) return;
  // What was just admitted has a deadline too.
  backlog_->expire(now);

  const bool retry_loads = pager_ && pager_->expire(backlog_->has_consumers(), now.steady);
  for (const auto& group : backlog_->groups()) {
    if (retry_loads) group->retry_loads();
    group->advance(now.steady);
  }
  if (pager_) pager_->flush(now.steady);
  clients_.forget_idle(now.steady);
}

Time Queue::next_deadline() const {
  Time next = commits_ ? commits_->next_deadline() : never;
  if (closed_) return next;
  for (const auto& group : backlog_->groups()) next = std::min(next, group->next_deadline());
  return std::min({next, pager_ ? pager_->next_deadline() : never, admission_.next_deadline(),
                   backlog_->next_expiry(), clients_.next_deadline()});
}

void Queue::close(const Refusal& why, Time now) {
  if (std::exchange(closed_, true)) return;
  admission_.close(why, now);
  backlog_->close(why, now);
  if (commits_) commits_->close();
}

}  // namespace fairlane::core
