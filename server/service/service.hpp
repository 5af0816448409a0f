// The broker's operations, each written once for every protocol.
//
// A front end adds a Worker for each of its threads. For each call it makes a Context, decodes the request,
// calls an operation of publish/, consume/ or admin/, and encodes the answer. The operations look their queue
// up in the Catalog, and reach each of its partitions through the Partition interface.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "server/service/context.hpp"

namespace fairlane::service {

class Service final : private runtime::InternalPublisher {
 public:
  // Both have to outlive it.
  Service(runtime::Broker& served, Catalog& its_catalog);
  // After the threads of its workers have ended.
  ~Service() override;

  // Before start(). It takes one of the broker's senders. `remote` is null on a single broker.
  Worker& add_worker(std::shared_ptr<EventLoop> loop, int numa_node, PartitionHost* remote = nullptr);
  // From now on the workers also carry the broker's dead letters and redrives.
  void start() { broker.set_internal_publisher(this); }
  // Calls no longer wait for a move to end.
  void begin_shutdown() { serving_ = false; }
  // Before the loops stop. Dead letters then stay where they are.
  void stop();

  runtime::Broker& broker;
  Catalog& catalog;

 private:
  std::shared_ptr<const QueueConfig> config_of(std::string_view queue) const override;
  void publish(Request request) override;

  const std::unique_ptr<PartitionHost> local_;
  std::atomic<bool> serving_{true};
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace fairlane::service
