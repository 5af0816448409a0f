#include "server/service/partition/local_host.hpp"

#include "server/runtime/operations/peek.hpp"
#include "server/runtime/operations/pull.hpp"
#include "server/runtime/operations/redrive.hpp"
#include "server/service/partition/local_sessions.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// Answers once what the command has changed would survive a crash.
template <class T>
void answer_when_synced(core::Queue& state, Result<T> result, const Done<T>& done) {
  if (!result.ok()) return done(std::move(result));
  state.when_synced(
      [result = std::move(result), done](const Outcome& failure) { done(failure ? *failure : result); });
}

class LocalPartition final : public Partition {
 public:
  LocalPartition(ContextRef context, runtime::QueueRef queue)
      : context_(std::move(context)), queue_(std::move(queue)) {}

  std::shared_ptr<PartitionPublisher> open_publisher(WhenFull when_full,
                                                     PartitionPublisher::Listener listener) override {
    return open_local_publisher(context_, queue_, when_full, std::move(listener));
  }

  std::shared_ptr<PartitionSubscription> subscribe(const Subscription& subscription,
                                                   std::shared_ptr<ConsumeListener> listener,
                                                   Finished ended) override {
    return subscribe_locally(context_, queue_, of_caller(subscription), std::move(listener),
                             std::move(ended));
  }

  void pull(const Subscription& subscription, Duration wait, Done<Pulled> done) override {
    pull_locally(context_, queue_, of_caller(subscription), wait, std::move(done));
  }

  void settle(const std::string& receipt, const Settlement& settlement, Done<Settled> done) override {
    on_shard(std::move(done), [=, queue = queue_, client = context_->caller.client](core::Queue&, const Now&,
                                                                                    const auto& answer) {
      runtime::Pull::settle(queue, client, receipt, settlement, answer);
    });
  }

  void purge(const Scope& scope, Done<std::uint64_t> done) override {
    on_shard(std::move(done), [scope](core::Queue& state, const Now& now, const auto& answer) {
      answer_when_synced(state, state.purge(scope, now), answer);
    });
  }

  void redrive(const RedriveRequest& request, Done<std::uint64_t> done) override {
    on_shard(std::move(done), [request, context = context_, queue = queue_](core::Queue&, const Now&,
                                                                            const auto& answer) {
      const auto check_target = [context](std::string_view target) {
        return context->rights.check(Right::publish, target);
      };
      runtime::redrive(
          queue,
          {request.scope, request.most == 0 ? UINT64_MAX : request.most, request.to_queue, check_target},
          [context] { return context->closed(); }, answer);
    });
  }

  void resume_source(const Scope& scope, bool skip, Done<Nothing> done) override {
    on_shard(std::move(done), [scope, skip](core::Queue& state, const Now& now, const auto& answer) {
      const Outcome refusal = state.resume_source(scope, skip, now);
      refusal ? answer(*refusal) : answer_when_synced<Nothing>(state, Nothing(), answer);
    });
  }

  void peek(const PeekRequest& request, Done<std::vector<OwnedDelivery>> done) override {
    on_shard(std::move(done), [request, queue = queue_](core::Queue&, const Now&, const auto& answer) {
      runtime::peek(queue, {request.scope, request.after, request.most},
                    and_then(answer, [answer](const std::vector<core::Peeked>& found) {
                      std::vector<OwnedDelivery> deliveries;
                      deliveries.reserve(found.size());
                      for (const core::Peeked& entry : found)
                        deliveries.emplace_back(Delivery::of(entry.client, entry.source, {}, entry.slice));
                      answer(std::move(deliveries));
                    }));
    });
  }

  void list_clients(const Scope& scope, const PageRequest& page, Done<Page<ClientInfo>> done) override {
    inspect(scope, std::move(done), [page](const core::Inspection& group, const core::Selection& selection) {
      return group.clients(selection, page);
    });
  }

  void list_sources(const Scope& scope, std::optional<SourceState> only, const PageRequest& page,
                    Done<Page<SourceInfo>> done) override {
    inspect(scope, std::move(done),
            [only, page](const core::Inspection& group, const core::Selection& selection) {
              return group.sources(selection, only, page);
            });
  }

  void list_consumers(const Scope& scope, const PageRequest& page, Done<ConsumerPage> done) override {
    inspect(scope, std::move(done),
            [client = scope.client, page](const core::Inspection& group, const core::Selection&) {
              ConsumerPage consumers{group.consumers(client, page)};
              if (!page.after) consumers.sources = group.count_sources();
              return consumers;
            });
  }

 private:
  Subscription of_caller(Subscription subscription) const {
    subscription.client = context_->caller.client;
    subscription.address = context_->caller.address();
    subscription.drop_when_silent = context_->caller.drop_when_silent;
    return subscription;
  }

  // Runs command(state, now, answer) on the shard.
  template <class T, class Command>
  void on_shard(Done<T> done, Command command) {
    const Done<T> answer = [queue = queue_, done = std::move(done)](Result<T> result) {
      queue->is_owned() ? done(std::move(result)) : done(runtime::ownership_lapsed(queue->name));
    };
    context_->worker.sender.run(queue_, [queue = queue_, answer,
                                         command = std::move(command)](runtime::Shard& shard) {
      core::Queue* state = shard.open(queue);
      state != nullptr ? command(*state, shard.now(), answer) : answer(runtime::Shard::why_closed(*queue));
    });
  }

  template <class T, class Look>
  void inspect(const Scope& scope, Done<T> done, Look look) {
    on_shard(std::move(done), [scope, look = std::move(look)](core::Queue& state, const Now& now,
                                                              const Done<T>& answer) {
      T found;
      const Outcome refusal = state.inspect(
          scope, now, [&](const auto& group, const auto& selection) { found = look(group, selection); });
      refusal ? answer(*refusal) : answer(std::move(found));
    });
  }

  const ContextRef context_;
  const runtime::QueueRef queue_;
};

}  // namespace

Result<std::unique_ptr<Partition>> LocalHost::open(const ContextRef& context, PartitionAddress address) {
  Result<runtime::QueueRef> queue = context->worker.broker.find_served(address.name, address.epoch);
  if (!queue.ok()) return queue.refusal();
  return std::make_unique<LocalPartition>(context, std::move(*queue));
}

void LocalHost::report(const ContextRef& context, std::vector<PartitionAddress> partitions, Detail detail,
                       std::uint64_t revision, Reported done) {
  when_applied(
      context, revision, [context, partitions = std::move(partitions), detail, done = std::move(done)] {
        const runtime::Broker& broker = context->worker.broker;
        std::vector<PartitionReport> reports;
        std::vector<runtime::QueueRef> served;
        for (const PartitionAddress& address : partitions) {
          PartitionReport& report = reports.emplace_back();
          const Result<runtime::QueueRef> queue = broker.find_served(address.name, address.epoch);
          if (queue.ok()) {
            report.config = served.emplace_back(*queue)->config();
          } else {
            const runtime::QueueRef unserved = broker.find(address.name);
            report = {queue.refusal(), unserved && unserved->files->missing()};
          }
        }
        context->worker.sender.inspect(
            served, detail, [reports, served, done](runtime::CommandSender::Inspection seen) mutable {
              std::size_t next = 0;
              for (PartitionReport& report : reports) {
                if (!report.stats.ok()) continue;
                report.stats =
                    seen[next] ? Result<QueueStats>(std::move(*seen[next])) : moved(served[next]->name);
                ++next;
              }
              done(std::move(reports));
            });
      });
}

}  // namespace fairlane::service
