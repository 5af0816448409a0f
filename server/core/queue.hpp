#pragma once

#include <memory>
#include <optional>
#include <variant>

#include "server/core/admission/admission.hpp"
#include "server/core/admission/deduplication.hpp"
#include "server/core/dispatch/backlog.hpp"
#include "server/core/inspect/inspection.hpp"

namespace fairlane::core {

// One queue, as a deterministic state machine. Commands and the time come in through these methods, and
// effects go out through Publisher, DeliverySink, Journal and DeadLetters. One thread, its shard's, owns it.
//
// Commands only record what happened. Messages are delivered in advance(), which the shard calls at the end
// of each cycle in which the queue had commands, and at next_deadline().
class Queue final : private Admission::Store {
 public:
  // A durable queue needs `journal`, and a queue with a dead-letter queue needs `dead_letters`. Both must
  // outlive it.
  Queue(QueueConfig config, const Limits& limits, Budget& budget, Journal* journal = nullptr,
        DeadLetters* dead_letters = nullptr);
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;
  ~Queue() override;

  // Call it before any other command.
  void restore(Recovered recovered, const Now& now);
  // These four move a memory queue to another broker. The batches are exported in the order of their ids, and
  // each imported batch must have a run of its own. Call the last two before any other command.
  void export_messages(const std::function<void(const TransferBatch&)>& visit) const;
  const Producers& producers() const { return deduplication_.stored(); }
  void import_messages(const TransferBatch& batch, const Now& now);
  void resume_from(MessageId next_id, const Producers& producers);

  // The queue's name, ordering and storage must stay the same.
  void reconfigure(QueueConfig config, const Now& now);

  void publish(Publisher& publisher, Publication publication, const Now& now);
  void withdraw(Publisher& publisher, const Now& now);

  // The consumer is valid until leave() or DeliverySink::end, and the sink must outlive it.
  Result<Consumer*> subscribe(const Subscription& subscription, DeliverySink& sink);
  Outcome settle(Consumer& consumer, const Settlement& settlement, const Now& now);
  // The consumer's sink has room again.
  void resume(Consumer& consumer) { consumer.group->resume(consumer); }
  // The consumer gets no more messages, and keeps those that it holds.
  void stop(Consumer& consumer) { consumer.group->stop(consumer); }
  // Stops all the consumers that the queue has now.
  void stop_consumers();
  // Stops all consumers and revokes their unacked messages. Called before their calls end, it lets each
  // consumer tell whether its last acks came in time.
  void revoke_held();
  void leave(Consumer& consumer, Departure departure, const Now& now) {
    consumer.group->leave(consumer, departure, now.steady);
  }
  // Whether messages may be about to arrive from the disk.
  bool loading() const { return pager_ && pager_->loading(); }
  // Calls back, maybe at once, when the acks so far would survive a crash.
  void when_synced(Commits::Synced synced);

  // Returns how many messages it has dropped, summed over the groups.
  Result<std::uint64_t> purge(const Scope& scope, const Now& now, MessageId below = {UINT64_MAX});
  Outcome resume_source(const Scope& scope, bool skip, const Now& now);
  // Calls `look` unless the scope is refused. A client or a source that has no messages selects nothing.
  Outcome inspect(const Scope& scope, const Now& now,
                  const std::function<void(const Inspection&, const Selection&)>& look);
  Result<Group*> find_group(std::string_view name) const;
  std::uint32_t consumers_of(std::string_view client) const;
  MessageId next_id() const { return next_id_; }

  // The dead-letter queue's answer to DeadLetters::send.
  void dead_letter_answered(GroupNumber group, std::uint64_t ticket, bool stored, const Now& now);

  // The journal's answers. A failed commit has left nothing on the disk.
  void committed(Commit commit, const Outcome& failure, const Now& now);
  void loaded(std::vector<Load> loads, const Now& now);
  void load_failed(const Now& now);

  void advance(const Now& now);
  Time next_deadline() const;

  // Ends every consumer and paused publisher, refuses later requests and drops the messages from memory.
  // Commits go on until the queue is settled().
  void close(const Refusal& why, Time now);
  bool settled() const { return !commits_ || commits_->settled(); }

  const QueueConfig& config() const { return config_; }
  QueueTotals totals() const;
  // summary() has the figures of each group, and stats() adds those of each client.
  QueueStats summary() const;
  QueueStats stats(const Now& now) const;

 private:
  void store(Client* client, Publisher& publisher, Publication& publication, const Now& now) override;
  Producers::Position last_position(std::string_view client, std::string_view producer_id) const override {
    return deduplication_.last(client, producer_id);
  }
  bool busy(const Client& client) const override;
  std::uint64_t unwritten_bytes() const override {
    return stored_bytes(unwritten_messages_, unwritten_bytes_);
  }

  Selection select(const Scope& scope) const;

  // A request that store() has taken ends in one of these two.
  void accept(const std::string& client_name, Publication& publication, std::span<const GroupNumber> groups,
              Time now);
  void reject(Publication& publication);

  QueueConfig config_;
  const Limits limits_;
  Clients clients_;
  Admission admission_;
  // These two exist in a durable queue.
  std::optional<Commits> commits_;
  std::optional<Pager> pager_;
  std::optional<Backlog> backlog_;
  // The groups that a memory queue stores for.
  std::vector<GroupNumber> group_numbers_;

  Deduplication deduplication_;
  std::uint64_t unwritten_messages_ = 0;
  std::uint64_t unwritten_bytes_ = 0;

  MessageId next_id_{1};

  bool closed_ = false;
};

}  // namespace fairlane::core
