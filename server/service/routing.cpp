#include "server/service/routing.hpp"

#include <zlib.h>

#include "server/model/names.hpp"
#include "server/model/partition_names.hpp"
#include "server/service/catalog/rules.hpp"

namespace fairlane::service {
namespace {

// A broker hears of a new queue from its watch, maybe just after the first call for it.
constexpr std::chrono::milliseconds revision_poll{2};
constexpr std::chrono::seconds revision_patience{3};

void poll_revision(const ContextRef& context, std::uint64_t revision, Time deadline,
                   const EventLoop::Task& then) {
  if (context->worker.catalog.has_applied(revision) || std::chrono::steady_clock::now() >= deadline)
    return then();
  context->after(revision_poll, [=] { poll_revision(context, revision, deadline, then); });
}

void when_served(const ContextRef& context, const EntryRef& queue, std::uint64_t revision,
                 Done<EntryRef> done) {
  for (const Placement& placement : queue->partitions) {
    if (placement.broker == context->worker.catalog.broker_name())
      revision = std::max(revision, placement.epoch);
  }
  when_applied(context, revision, [queue, done = std::move(done)] { done(queue); });
}

uLong add_to_crc(uLong crc, std::string_view bytes) {
  return bytes.empty() ? crc : crc32_z(crc, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

}  // namespace

void when_applied(const ContextRef& context, std::uint64_t revision, const EventLoop::Task& then) {
  poll_revision(context, revision, std::chrono::steady_clock::now() + revision_patience, then);
}

void resolve(const ContextRef& context, Right right, std::string_view queue, IfMissing if_missing,
             Done<EntryRef> done) {
  context->check_thread();
  if (auto refusal = check_name("queue", queue)) return done(*refusal);
  if (auto refusal = context->rights.use(right, queue)) return done(*refusal);
  Catalog& catalog = context->worker.catalog;
  const std::string name(queue);
  if (const auto& target = context->caller.target) {
    if (queue_of(target->partition) != queue) return done(moved(queue));
    const QueueEntry only{std::make_shared<QueueConfig>(QueueConfig{name}),
                          {{catalog.broker_name(), target->epoch}}};
    return when_served(context, std::make_shared<QueueEntry>(only), target->revision, std::move(done));
  }
  if (const EntryRef entry = catalog.find(queue)) return when_served(context, entry, 0, std::move(done));

  // Even a call that creates nothing asks the catalog, because another broker may just have created the
  // queue.
  const bool creates = if_missing == IfMissing::create && !context->caller.credentials.internal;
  const auto edit = [name, creates, client = context->caller.client](CatalogChange& change) {
    if (creates) return create_if_missing(change, name, client);
    return change.find(name) != nullptr ? Outcome() : unknown_queue(name);
  };
  change_catalog(context, edit, Catalog::Confirm::once_listed,
                 [context, name, done = std::move(done)](Outcome refusal) {
                   if (refusal) return done(std::move(*refusal));
                   const EntryRef entry = context->worker.catalog.find(name);
                   entry ? when_served(context, entry, 0, done) : done(deleted(name));
                 });
}

void change_catalog(const ContextRef& context, Catalog::Edit edit, Catalog::Confirm confirm, Finished done) {
  const auto decided = [context, edit, confirm, done = std::move(done)](Outcome refusal) {
    if (!refusal ||
        !context->retry_after_move(*refusal, [=] { change_catalog(context, edit, confirm, done); }))
      done(std::move(refusal));
  };
  context->worker.catalog.change(std::move(edit), confirm, context->on_loop(decided));
}

EntryRef latest(const Context& context, const EntryRef& queue) {
  if (context.caller.target) return queue;
  const EntryRef found = context.worker.catalog.find(queue->config->name);
  return found && found->generation == queue->generation &&
                 found->partitions.size() == queue->partitions.size()
             ? found
             : nullptr;
}

PartitionHost& host_of(const Context& context, std::string_view broker) {
  return broker == context.worker.catalog.broker_name() ? context.worker.local : *context.worker.remote;
}

Result<std::unique_ptr<Partition>> open_partition(const ContextRef& context, const QueueEntry& queue,
                                                  std::uint32_t number) {
  context->check_thread();
  const Placement& placement = queue.partitions[number];
  const auto& target = context->caller.target;
  return host_of(*context, placement.broker)
      .open(context, {placement.broker, target ? target->partition : partition_name(*queue.config, number),
                      placement.epoch});
}

Refusal explain(const Context& context, const EntryRef& queue, std::uint32_t number, Refusal refusal) {
  if (context.caller.target) return refusal;
  const Catalog& catalog = context.worker.catalog;
  const std::string& name = queue->config->name;
  if (refusal.reason == Reason::moved && !latest(context, queue)) return deleted(name);
  // A broker that has just joined is known to the others a moment later.
  if (refusal.reason == Reason::not_a_member) return moved(name);
  const bool local = queue->partitions[number].broker == catalog.broker_name();
  if (refusal.reason == Reason::owner_unavailable || (refusal.reason == Reason::shutting_down && !local))
    return catalog.owner_down(*queue, number, refusal.message);
  return refusal;
}

// A CRC is linear, so names that count up could favour some partitions. The multiplication evens that out.
std::uint32_t partition_of(std::string_view client, std::string_view source, std::size_t partitions) {
  constexpr std::uint32_t multiplier = 2'654'435'761;
  const auto crc =
      static_cast<std::uint32_t>(add_to_crc(add_to_crc(add_to_crc(0, client), {"\0", 1}), source));
  return static_cast<std::uint32_t>(std::uint64_t{crc * multiplier} * partitions >> 32);
}

}  // namespace fairlane::service
