#include "server/service/admin/cluster.hpp"

#include "server/model/names.hpp"
#include "server/service/admin/describe.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// Only the pattern "*" covers this name.
constexpr std::string_view every_queue = "*";

Refusal no_cluster() { return {Reason::conflict, "this broker is not in a cluster: it runs without --etcd"}; }

Outcome check_may_change_brokers(Context& context) {
  return context.worker.catalog.clustered() ? context.rights.use(Right::administer, every_queue)
                                            : no_cluster();
}

}  // namespace

void locate(const ContextRef& context, const std::string& queue, const std::string& source,
            const Done<std::string>& done) {
  Catalog& catalog = context->worker.catalog;
  if (!catalog.clustered()) {
    Outcome refusal = check_name("queue", queue);
    if (!refusal) refusal = context->rights.use(Right::see, queue);
    return refusal ? done(*refusal) : done(std::string());
  }
  const bool may_use =
      !context->rights.check(Right::publish, queue) || !context->rights.check(Right::consume, queue);
  resolve(context, Right::see, queue, may_use ? IfMissing::create : IfMissing::refuse,
          and_then(done, [=, &catalog](const EntryRef& found) {
            if (found->partitions.size() > 1 && source.empty()) return done(std::string());
            const Placement& placement =
                found->partitions[partition_of(context->caller.client, source, found->partitions.size())];
            // A client that went to the old owner now would be forwarded from there for good.
            if (placement.handing_over &&
                context->retry_after_move(moved(queue), [=] { locate(context, queue, source, done); }))
              return;
            done(placement.broker == catalog.broker_name() ? ""
                                                           : catalog.brokers()->address_of(placement.broker));
          }));
}

void get_cluster(const ContextRef& context, const std::string& queue, const PageQuery& query,
                 const Done<ClusterDescription>& done) {
  Catalog& catalog = context->worker.catalog;
  if (!catalog.clustered()) return done(no_cluster());
  const auto answer = [done, &catalog](const std::vector<EntryRef>& queues, std::string next_after) {
    ClusterDescription cluster = catalog.brokers()->describe_brokers();
    for (const EntryRef& entry : queues)
      cluster.page.queues.push_back({.name = entry->config->name, .placements = entry->partitions});
    cluster.page.next_after = std::move(next_after);
    done(std::move(cluster));
  };
  catalog.refresh(context->on_loop([=] {
    const auto page = queues_on_page(*context, Right::see, query);
    if (!page.ok()) return done(page.refusal());
    if (queue.empty()) return answer(page->first, page->second);
    resolve(context, Right::see, queue, IfMissing::refuse,
            and_then(done, [answer](const EntryRef& found) { answer({found}, ""); }));
  }));
}

void move_queue(const ContextRef& context, const std::string& queue, std::optional<std::uint32_t> partition,
                const std::string& broker, const Done<std::vector<Placement>>& done) {
  Brokers* const brokers = context->worker.catalog.brokers();
  if (brokers == nullptr) return done(no_cluster());
  resolve(context, Right::administer, queue, IfMissing::refuse, and_then(done, [=](const EntryRef& before) {
            brokers->move(queue, partition, broker, context->on_loop([=](Outcome refusal) {
              if (refusal) return done(std::move(*refusal));
              const EntryRef current = latest(*context, before);
              current ? done(current->partitions) : done(deleted(queue));
            }));
          }));
}

void drain_broker(const ContextRef& context, const std::string& broker, bool draining,
                  const Done<Nothing>& done) {
  if (auto refusal = check_may_change_brokers(*context)) return done(*refusal);
  context->worker.catalog.brokers()->drain(broker, draining, finishing(done));
}

void forget_broker(const ContextRef& context, const std::string& broker, bool abandon_messages,
                   const Done<Nothing>& done) {
  if (auto refusal = check_may_change_brokers(*context)) return done(*refusal);
  context->worker.catalog.brokers()->forget(broker, abandon_messages, finishing(done));
}

}  // namespace fairlane::service
