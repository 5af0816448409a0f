// CreateQueue, UpdateQueue, GetQueue, DeleteQueue, ListQueues and GetStats.
#include "server/model/names.hpp"
#include "server/routing/inspector.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::routing {
namespace {

using access::Right;

template <class Request>
class QueueCall : public RoutedRequest<Request, Inspector> {
 public:
  using RoutedRequest<Request, Inspector>::RoutedRequest;

 protected:
  Outcome check_dead_letter_rights(const model::QueuePatch& patch) {
    const std::string target = patch.dead_letter_queue.value_or("");
    return this->check_dead_letter_target(target, this->router_.map()->find(target) != nullptr);
  }

  void describe(const RecordRef& record, std::uint64_t turn) {
    this->inspect_whole(record, Inspector::Detail::totals, turn,
                        [this](const QueueRecord& current, const Inspections& seen) {
                          v1::Queue queue;
                          describe_queue(current, seen, queue);
                          this->reply(queue);
                        });
  }

  // Once its owners have acted on the change.
  void describe_changed(const std::string& name) {
    const cluster::MapRef map = this->router_.map();
    this->postscript_ = "; the change is stored, and applies there when it is back";
    const RecordRef record = map->find(name);
    record ? describe(record, map->turn.number()) : this->finish(model::deleted(name));
  }

  // Nothing is changed while a partition is damaged or out of reach.
  void when_sound(const std::string& name, std::function<void()> then) {
    this->resolve(Right::administer, name, RoutedCall::Missing::refuse,
                  [this, then = std::move(then)](const RecordRef& record) {
                    this->inspect_whole(
                        record, Inspector::Detail::totals, 0,
                        [this, then](const QueueRecord& current, const Inspections&) {
                          if (!this->refuses(cluster::check_owners(*this->router_.map(), current))) then();
                        });
                  });
  }
};

class RoutedCreate final : public QueueCall<v1::CreateQueueRequest> {
 public:
  using QueueCall::QueueCall;

 private:
  void route() override {
    model::QueuePatch patch;
    if (refuses(frontend::decode_config(request_.config(), patch)) ||
        refuses(model::check_name("queue", patch.name)) || refuses(permit(Right::administer, patch.name)) ||
        refuses(check_dead_letter_rights(patch)))
      return;
    const auto create = [&rules = router_.cluster.rules(), patch, client = client()](
                            cluster::Change& change) { return rules.create(change, patch, client); };
    // Programs repeat this when they start, which has to work without etcd too.
    cluster::Change trial(router_.map());
    const RecordRef existing = trial.map().find(patch.name);
    if (existing && !router_.cluster.etcd_fault().empty() && !create(trial)) return describe(existing, 0);
    change(create, [this] { describe_changed(request_.config().name()); });
  }
};

class RoutedUpdate final : public QueueCall<v1::UpdateQueueRequest> {
 public:
  using QueueCall::QueueCall;

 private:
  void route() override {
    model::QueuePatch patch;
    if (refuses(frontend::decode_update(request_, patch))) return;
    patch.name = request_.config().name();
    when_sound(patch.name, [this, patch] {
      if (refuses(check_dead_letter_rights(patch))) return;
      change([&rules = router_.cluster.rules(), patch,
              client = client()](cluster::Change& change) { return rules.update(change, patch, client); },
             [this] { describe_changed(request_.config().name()); });
    });
  }
};

class RoutedGet final : public QueueCall<v1::GetQueueRequest> {
 public:
  using QueueCall::QueueCall;

 private:
  void route() override {
    resolve(Right::see, request_.name(), Missing::refuse,
            [this](const RecordRef& record) { describe(record, 0); });
  }
};

class RoutedDelete final : public QueueCall<v1::DeleteQueueRequest> {
 public:
  using QueueCall::QueueCall;

 private:
  void route() override {
    accepts_missing_ = true;
    const auto erase = [this] {
      change([name = request_.name(), visible = allowed(Right::see)](
                 cluster::Change& change) { return cluster::begin_deleting(change, name, visible); },
             [this] { await_removal(); });
    };
    // A partition that no broker has brought has nobody to ask.
    const RecordRef record = router_.map()->find(request_.name());
    if (!record ||
        std::ranges::none_of(record->partitions, &std::string::empty, &cluster::v1::Partition::owner))
      return when_sound(request_.name(), erase);
    if (!refuses(permit(Right::administer, request_.name()))) erase();
  }

  void await_removal() {
    const auto& queues = router_.map()->queues;
    const auto found = queues.find(request_.name());
    if (found == queues.end() || !found->second->deleting) return reply(Frame());
    const model::Refusal waiting{
        model::Reason::moved,
        "queue " + quote(request_.name()) + " is deleted, but a broker has yet to remove its files"};
    if (!outwaits(waiting, [this] { await_removal(); })) finish(waiting);
  }
};

// The owners describe each queue that they are asked about, so they are not asked about more than a page
// holds.
std::size_t count_that_fits(const std::vector<RecordRef>& records) {
  std::size_t count = 0;
  for (std::size_t bytes = 0; count < records.size() && bytes < frontend::QueuePage::max_bytes; ++count)
    bytes += records[count]->definition_bytes;
  return count;
}

// Goes through the queues page by page.
template <class Request, class Response>
class PagedCall : public RoutedRequest<Request, Inspector> {
 public:
  using RoutedRequest<Request, Inspector>::RoutedRequest;

 protected:
  virtual void add(const QueueRecord& record, const Inspections& seen, const Outcome& refusal,
                   Response& out) = 0;

  void send_page(Right right, Inspector::Detail detail) {
    frontend::QueuePage page;
    if (this->refuses(page.read(this->request_.page_size(), this->request_.page_token()))) return;
    std::vector<RecordRef> records = this->records_on(page, right);
    const std::size_t count = std::min(page.size, count_that_fits(records));
    const bool more = records.size() > count;
    records.resize(count);
    this->inspect(records, detail, 0, [this, records, more](const Inspections& seen) {
      this->reply(
          Frame(frontend::QueuePage::fill<Response>(records.size(), more, [&](std::size_t i, Response& out) {
            add(*records[i], seen, this->refusal_of(*records[i], seen), out);
            return records[i]->config.name;
          })));
    });
  }
};

class RoutedList final : public PagedCall<v1::ListQueuesRequest, v1::ListQueuesResponse> {
 public:
  using PagedCall::PagedCall;

 private:
  void route() override {
    refresh([this] { send_page(Right::see, Detail::totals); });
  }

  void add(const QueueRecord& record, const Inspections& seen, const Outcome& refusal,
           v1::ListQueuesResponse& out) override {
    v1::Queue& queue = *out.add_queues();
    if (!refusal) return describe_queue(record, seen, queue);
    frontend::encode_queue(record.config, {}, queue);
    queue.set_fault(refusal->message);
    describe_placements(record, *queue.mutable_placements());
  }
};

class RoutedStats final : public PagedCall<v1::GetStatsRequest, v1::GetStatsResponse> {
 public:
  using PagedCall::PagedCall;

 private:
  void route() override {
    if (request_.queue().empty()) return send_page(Right::administer, Detail::clients);
    resolve(Right::administer, request_.queue(), Missing::refuse, [this](const RecordRef& record) {
      inspect_whole(record, Detail::clients, 0, [this](const QueueRecord& current, const Inspections& seen) {
        v1::GetStatsResponse response;
        describe_groups(current, seen, response);
        reply(response);
      });
    });
  }

  void add(const QueueRecord& record, const Inspections& seen, const Outcome& refusal,
           v1::GetStatsResponse& out) override {
    if (!refusal) describe_groups(record, seen, out);
  }
};

}  // namespace

CallRef route_create_queue(Router& router, Setup setup) {
  return std::make_shared<RoutedCreate>(router, std::move(setup));
}
CallRef route_update_queue(Router& router, Setup setup) {
  return std::make_shared<RoutedUpdate>(router, std::move(setup));
}
CallRef route_get_queue(Router& router, Setup setup) {
  return std::make_shared<RoutedGet>(router, std::move(setup));
}
CallRef route_delete_queue(Router& router, Setup setup) {
  return std::make_shared<RoutedDelete>(router, std::move(setup));
}
CallRef route_list_queues(Router& router, Setup setup) {
  return std::make_shared<RoutedList>(router, std::move(setup));
}
CallRef route_get_stats(Router& router, Setup setup) {
  return std::make_shared<RoutedStats>(router, std::move(setup));
}

}  // namespace fairlane::routing
