#include "server/service/admin/queues.hpp"

#include "server/model/names.hpp"
#include "server/service/admin/describe.hpp"
#include "server/service/catalog/rules.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

Right right_for(Detail detail) { return detail == Detail::clients ? Right::administer : Right::see; }

// Naming a dead-letter queue puts messages into it, and may create it.
Outcome check_dead_letter_rights(const Context& context, const QueuePatch& patch) {
  const std::string target = patch.dead_letter_queue.value_or("");
  if (target.empty()) return std::nullopt;
  if (auto refusal = check_name("dead-letter queue", target)) return refusal;
  if (auto refusal = context.rights.check(Right::publish, target)) return refusal;
  if (context.worker.broker.settings().auto_create || context.worker.catalog.find(target))
    return std::nullopt;
  return context.rights.check(Right::administer, target);
}

// Describes the queue once its owners have acted on the change.
void change_and_describe(const ContextRef& context, const std::string& name, Catalog::Edit edit,
                         const Done<QueueDescription>& done) {
  change_catalog(context, std::move(edit), Catalog::Confirm::once_stored, [=](Outcome refusal) {
    if (refusal) return done(std::move(*refusal));
    Catalog& catalog = context->worker.catalog;
    const EntryRef queue = catalog.find(name);
    if (!queue) return done(deleted(name));
    describe(context, queue, {.revision = catalog.revision()},
             [done, clustered = catalog.clustered()](Result<QueueDescription> described) {
               if (!described.ok() && clustered && described.refusal().reason != Reason::unknown_queue)
                 described.refusal().message += "; the change is stored, and applies there when it is back";
               done(std::move(described));
             });
  });
}

// Nothing is changed while a partition is damaged or out of reach.
template <class T>
void when_sound(const ContextRef& context, const std::string& name, bool accept_missing, const Done<T>& done,
                const EventLoop::Task& then) {
  resolve(context, Right::administer, name, IfMissing::refuse, and_then(done, [=](const EntryRef& queue) {
            describe(
                context, queue, {.accept_missing = accept_missing},
                and_then(done, [=](const QueueDescription& described) {
                  const Catalog& catalog = context->worker.catalog;
                  for (std::uint32_t number = 0; number < described.placements.size(); ++number) {
                    if (!catalog.is_up(described.placements[number].broker))
                      return done(catalog.owner_down({described.config, described.placements}, number, ""));
                  }
                  then();
                }));
          }));
}

void await_removal(const ContextRef& context, const std::string& name, const Done<Nothing>& done) {
  if (!context->worker.catalog.is_deleting(name)) return done(Nothing());
  const Refusal waiting{Reason::moved,
                        "queue " + quote(name) + " is deleted, but a broker has yet to remove its files"};
  if (!context->retry_after_move(waiting, [=] { await_removal(context, name, done); })) done(waiting);
}

}  // namespace

void create_queue(const ContextRef& context, const QueuePatch& patch, const Done<QueueDescription>& done) {
  if (auto refusal = check_name("queue", patch.name)) return done(*refusal);
  if (auto refusal = context->rights.use(Right::administer, patch.name)) return done(*refusal);
  if (auto refusal = check_dead_letter_rights(*context, patch)) return done(*refusal);
  // Programs repeat this when they start, which has to work without etcd too.
  const EntryRef existing =
      context->worker.catalog.writable() ? nullptr : context->worker.catalog.find(patch.name);
  if (existing && is_unchanged_by(context->worker.broker.settings(), *existing->config, patch))
    return describe(context, existing, {}, done);
  change_and_describe(
      context, patch.name,
      [patch, client = context->caller.client](CatalogChange& change) {
        return create(change, patch, client);
      },
      done);
}

void update_queue(const ContextRef& context, const QueuePatch& patch, const Done<QueueDescription>& done) {
  when_sound(context, patch.name, /*accept_missing=*/false, done, [=] {
    if (auto refusal = check_dead_letter_rights(*context, patch)) return done(*refusal);
    change_and_describe(
        context, patch.name,
        [patch, client = context->caller.client](CatalogChange& change) {
          return update(change, patch, client);
        },
        done);
  });
}

void delete_queue(const ContextRef& context, const std::string& name, const Done<Nothing>& done) {
  const auto erase = [=] {
    const auto edit = [name, visible = context->rights.visible(Right::see)](CatalogChange& change) {
      return remove(change, name, visible);
    };
    change_catalog(context, edit, Catalog::Confirm::once_stored, [=](Outcome refusal) {
      refusal ? done(std::move(*refusal)) : await_removal(context, name, done);
    });
  };
  // A partition that no broker has brought into the cluster has nobody to ask.
  Catalog& catalog = context->worker.catalog;
  const EntryRef queue = catalog.clustered() ? catalog.find(name) : nullptr;
  if (!queue || std::ranges::none_of(queue->partitions, &std::string::empty, &Placement::broker))
    return when_sound(context, name, /*accept_missing=*/true, done, erase);
  if (auto refusal = context->rights.use(Right::administer, name)) return done(*refusal);
  erase();
}

void get_queue(const ContextRef& context, const std::string& name, Detail detail,
               const Done<QueueDescription>& done) {
  resolve(context, right_for(detail), name, IfMissing::refuse,
          and_then(done, [=](const EntryRef& queue) { describe(context, queue, {detail}, done); }));
}

void list_queues(const ContextRef& context, const PageQuery& query, Detail detail,
                 const Done<QueuePage>& done) {
  const auto list = [=] {
    const auto page = queues_on_page(*context, right_for(detail), query);
    if (!page.ok()) return done(page.refusal());
    describe_all(context, page->first, {detail},
                 [done, next_after = page->second](std::vector<QueueDescription> queues) {
                   std::erase_if(queues, [](const QueueDescription& queue) {
                     return queue.fault && queue.fault->reason == Reason::unknown_queue;
                   });
                   done(QueuePage{std::move(queues), next_after});
                 });
  };
  // The figures are polled, which should cost etcd nothing.
  detail == Detail::clients ? list() : context->worker.catalog.refresh(context->on_loop(list));
}

}  // namespace fairlane::service
