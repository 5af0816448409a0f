#include "server/service/service.hpp"

#include "server/runtime/encoding/publication.hpp"
#include "server/service/partition/local_host.hpp"
#include "server/service/publish/internal_stream.hpp"
#include "server/service/publish/publish.hpp"

namespace fairlane::service {

Service::Service(runtime::Broker& served, Catalog& its_catalog)
    : broker(served), catalog(its_catalog), local_(std::make_unique<LocalHost>()) {}

Service::~Service() { broker.set_internal_publisher(nullptr); }

void Service::stop() {
  broker.set_internal_publisher(nullptr);
  for (const auto& worker : workers_) {
    worker->loop->post([&worker = *worker] {
      worker.internal_streams.clear();
      for (const ContextRef& context : std::exchange(worker.internal_calls, {})) context->close();
    });
  }
}

Worker& Service::add_worker(std::shared_ptr<EventLoop> loop, int numa_node, PartitionHost* remote) {
  return *workers_.emplace_back(new Worker{broker, catalog, serving_, std::move(loop),
                                           runtime::CommandSender(broker, numa_node), *local_, remote});
}

std::shared_ptr<const QueueConfig> Service::config_of(std::string_view queue) const {
  const EntryRef entry = catalog.find(queue);
  return entry ? entry->config : nullptr;
}

void Service::publish(Request request) {
  Caller caller{.client = request.client,
                .credentials = {.vouched_client = request.client, .internal = true},
                .only_group = request.publication.only_group};
  // All that goes to one queue takes one worker, and so keeps its order.
  Worker& worker = *workers_[std::hash<std::string>()(request.queue) % workers_.size()];
  worker.loop->post([&worker, caller = std::move(caller),
                     messages = runtime::to_request(std::move(request.queue), std::move(request.publication)),
                     when_full = request.when_full, done = std::move(request.done)] {
    if (when_full == WhenFull::pause) return InternalStream::send(worker, caller, messages, done);
    const ContextRef context = open_internal_call(worker, caller);
    service::publish(context, messages,
                     context->on_loop([context, done](const Result<PublishTotals>& stored) {
                       done(stored.ok() ? Outcome() : stored.refusal());
                       close_internal_call(context);
                     }));
  });
}

}  // namespace fairlane::service
