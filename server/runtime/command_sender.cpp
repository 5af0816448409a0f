#include "server/runtime/command_sender.hpp"

#include <absl/container/flat_hash_map.h>

#include "server/core/queue.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

// Each command takes the shard away from its messages, so a long listing is cut into several.
constexpr std::size_t queues_per_inspection = 64;
// The longest that commands are held back by a transport thread that never goes idle.
constexpr std::chrono::microseconds max_hold{200};

// The commands of one inspection fill different entries; the last to finish hands them over.
struct PendingInspection {
  CommandSender::Inspection results;
  std::function<void(CommandSender::Inspection)> done;
  std::atomic<std::size_t> missing{0};
};

}  // namespace

struct CommandSender::Senders {
  template <class Action>
  void send(Shard& shard, std::size_t engine, Action action) {
    by_shard.at(&shard)->send(engine, make_command(std::move(action)));
  }

  // The action keeps the queue alive.
  template <class Action>
  static auto once_started(HostedQueue& queue, Action action) {
    return [&queue, action = std::move(action)](Shard& shard) mutable { shard.when_started(queue, action); };
  }

  template <class Action>
  void send(HostedQueue& queue, std::size_t engine, Action action) {
    send(queue.shard, engine, once_started(queue, std::move(action)));
  }

  template <class Action>
  void hold(HostedQueue& queue, std::size_t engine, Action action) {
    if (!numa_node) return send(queue, engine, std::move(action));
    Shard::Sender& sender = *by_shard.at(&queue.shard);
    if (holding.empty()) held_since = std::chrono::steady_clock::now();
    if (!sender.holding()) holding.push_back(&sender);
    sender.hold(engine, make_command(once_started(queue, std::move(action))));
  }

  absl::flat_hash_map<const Shard*, std::unique_ptr<Shard::Sender>> by_shard;
  std::optional<int> numa_node;
  std::vector<Shard::Sender*> holding;
  model::Time held_since;
};

CommandSender::CommandSender(Broker& broker, std::optional<int> numa_node)
    : senders_(std::make_unique<Senders>()) {
  senders_->numa_node = numa_node;
  for (const auto& shard : broker.shards()) {
    senders_->by_shard[shard.get()] = std::make_unique<Shard::Sender>(*shard);
  }
}

CommandSender::~CommandSender() { release(); }

bool CommandSender::holding() const { return !senders_->holding.empty(); }

bool CommandSender::overdue() const {
  return holding() && std::chrono::steady_clock::now() - senders_->held_since >= max_hold;
}

void CommandSender::release() {
  for (Shard::Sender* sender : senders_->holding) sender->release(*senders_->numa_node);
  senders_->holding.clear();
}

// Runs action(shard, session) on the shard, after the session's earlier commands. A k-FIFO engine may reorder
// commands, so one that arrives early waits in the session.
template <class Action>
void CommandSender::in_order(const QueueRef& queue, std::shared_ptr<PublishSession> session, Action action) {
  const std::uint64_t number = session->commands_sent_++;
  senders_->hold(*queue, queue->engine,
                 [number, session = std::move(session), action = std::move(action)](Shard& shard) mutable {
                   auto& early = session->early_commands_;
                   if (number != session->commands_run_) {
                     early[number] = make_command([&waiting = *session, later = std::move(action)](
                                                      Shard& on) mutable { later(on, waiting); });
                     return;
                   }
                   action(shard, *session);
                   while (const auto next = early.extract(++session->commands_run_))
                     next.mapped()->run(shard);
                 });
}

void CommandSender::publish(const QueueRef& queue, std::shared_ptr<PublishSession> session,
                            core::Publication publication) {
  in_order(queue, std::move(session),
           [queue, publication = std::move(publication)](Shard& shard, PublishSession& publisher) mutable {
             core::Queue* state = shard.open_for_publishers(queue);
             if (state == nullptr) return publisher.refuse(Shard::why_closed(*queue));
             state->publish(publisher, std::move(publication), shard.now());
           });
}

void CommandSender::withdraw(const QueueRef& queue, std::shared_ptr<PublishSession> session) {
  in_order(queue, std::move(session), [queue](Shard& shard, PublishSession& publisher) {
    if (core::Queue* state = shard.open_for_publishers(queue)) state->withdraw(publisher, shard.now());
  });
}

void CommandSender::subscribe(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                              model::Subscription subscription) {
  senders_->send(*queue, lanes_engine,
                 [queue, session = std::move(session), subscription = std::move(subscription)](Shard& shard) {
                   core::Queue* state = shard.open(queue);
                   if (state == nullptr) return session->refuse(Shard::why_closed(*queue));
                   const auto result = state->subscribe(subscription, *session);
                   if (const auto* refusal = std::get_if<model::Refusal>(&result))
                     return session->refuse(*refusal);
                   session->consumer_ = std::get<core::Consumer*>(result);
                   session->subscribed(state->config());
                 });
}

core::Queue* CommandSender::open_for(Shard& shard, const QueueRef& queue, const ConsumeSession& session) {
  return session.consumer_ == nullptr ? nullptr : shard.open(queue);
}

// Runs action(shard, state, session) on the shard, unless the consumer is gone by then.
template <class Action>
void CommandSender::with_consumer(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                                  Action action) {
  senders_->hold(*queue, lanes_engine,
                 [queue, session = std::move(session), action = std::move(action)](Shard& shard) {
                   if (core::Queue* state = open_for(shard, queue, *session)) action(shard, *state, session);
                 });
}

void CommandSender::depart(Shard& shard, core::Queue& queue, const ConsumeSessionRef& session,
                           model::Departure departure) {
  queue.leave(*std::exchange(session->consumer_, nullptr), departure, shard.now());
  if (departure == model::Departure::lost) return session->left();
  queue.when_synced([&shard, session](const model::Outcome& failure) {
    shard.keep_alive(session);
    if (failure) session->refuse(*failure);
    session->left();
  });
}

void CommandSender::settle(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                           model::Settlement settlement) {
  with_consumer(queue, std::move(session),
                [settlement = std::move(settlement)](Shard& shard, core::Queue& state,
                                                     const ConsumeSessionRef& settling) {
                  if (const auto refusal = state.settle(*settling->consumer_, settlement, shard.now())) {
                    settling->refuse(*refusal);
                    depart(shard, state, settling, model::Departure::lost);
                  }
                  settling->settled(settlement);
                });
}

void CommandSender::resume(const QueueRef& queue, std::shared_ptr<ConsumeSession> session) {
  with_consumer(queue, std::move(session), [](Shard&, core::Queue& state, const ConsumeSessionRef& resuming) {
    state.resume(*resuming->consumer_);
  });
}

void CommandSender::stop(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                         model::Duration grace) {
  // The pointer is weak, so that the timer does not keep an ended call alive.
  const auto give_up = [queue, weak = std::weak_ptr(session),
                        alive = std::shared_ptr<ConsumeSession>()](Shard& shard) mutable {
    alive = weak.lock();
    core::Queue* state = alive ? open_for(shard, queue, *alive) : nullptr;
    if (state != nullptr) depart(shard, *state, alive, model::Departure::graceful);
  };
  with_consumer(queue, std::move(session),
                [give_up, grace](Shard& shard, core::Queue& state, const ConsumeSessionRef& stopping) {
                  core::Consumer& consumer = *stopping->consumer_;
                  if (consumer.in_flight == 0)
                    return depart(shard, state, stopping, model::Departure::graceful);
                  state.stop(consumer);
                  for (const core::InFlightRange& range : consumer.in_flight_ranges)
                    stopping->revoke(range.tags());
                  stopping->stopped();
                  shard.run_after(grace, make_command(give_up));
                });
}

void CommandSender::leave(const QueueRef& queue, std::shared_ptr<ConsumeSession> session,
                          model::Departure departure) {
  with_consumer(queue, std::move(session),
                [departure](Shard& shard, core::Queue& state, const ConsumeSessionRef& leaving) {
                  depart(shard, state, leaving, departure);
                });
}

void CommandSender::inspect(const std::vector<QueueRef>& queues, model::Detail detail,
                            std::function<void(Inspection)> done) {
  if (queues.empty()) return done({});
  auto pending = std::make_shared<PendingInspection>();
  pending->results.resize(queues.size());
  pending->done = std::move(done);
  pending->missing = queues.size();

  using Part = std::vector<std::pair<std::size_t, QueueRef>>;
  const auto send = [&](Shard& to, Part& part) {
    senders_->send(to, lanes_engine, [pending, detail, asked = std::exchange(part, {})](Shard& shard) {
      for (const auto& [index, queue] : asked) {
        core::Queue* state = shard.open(queue);
        if (state == nullptr) continue;
        pending->results[index] =
            detail == model::Detail::clients ? state->stats(shard.now()) : state->summary();
      }
      if (pending->missing.fetch_sub(asked.size()) == asked.size())
        pending->done(std::move(pending->results));
    });
  };
  absl::flat_hash_map<Shard*, Part> parts;
  for (std::size_t index = 0; index < queues.size(); ++index) {
    Part& part = parts[&queues[index]->shard];
    part.emplace_back(index, queues[index]);
    if (part.size() == queues_per_inspection) send(queues[index]->shard, part);
  }
  for (auto& [shard, part] : parts) {
    if (!part.empty()) send(*shard, part);
  }
}

void CommandSender::run(const QueueRef& queue, std::function<void(Shard&)> action) {
  senders_->send(*queue, lanes_engine, [queue, action = std::move(action)](Shard& shard) { action(shard); });
}

void CommandSender::close(const QueueRef& queue, model::Refusal why) {
  senders_->send(*queue, lanes_engine,
                 [queue, why = std::move(why)](Shard& shard) { shard.close(queue, why); });
}

}  // namespace fairlane::runtime
