#include "server/service/service.hpp"

#include "server/runtime/encoding/publication.hpp"
#include "server/service/partition/local_host.hpp"
#include "server/service/publish/publish.hpp"

namespace fairlane::service {

Service::Service(runtime::Broker& served, Catalog& its_catalog)
    : broker(served), catalog(its_catalog), local_(std::make_unique<LocalHost>()) {}

Service::~Service() { stop(); }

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
  const auto context =
      std::make_shared<Context>(*workers_[next_worker_++ % workers_.size()], std::move(caller));
  const auto close = context->on_loop([context] { context->close(); });
  context->post([context, close,
                 messages = runtime::to_request(std::move(request.queue), std::move(request.publication)),
                 when_full = request.when_full, done = std::move(request.done)] {
    service::publish(context, messages, when_full, [close, done](const Result<PublishTotals>& stored) {
      done(stored.ok() ? Outcome() : stored.refusal());
      close();
    });
  });
}

}  // namespace fairlane::service
