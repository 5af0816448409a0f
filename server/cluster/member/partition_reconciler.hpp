#pragma once

#include <atomic>
#include <string>
#include <vector>

#include "server/cluster/member/outgoing_transfers.hpp"
#include "server/cluster/member/partition_fetcher.hpp"
#include "server/cluster/records/joining.hpp"
#include "server/runtime/local_partitions.hpp"

namespace fairlane::cluster {

// Makes the broker's queues agree with the map, and tells etcd what it has done.
//
// A durable partition leaves a broker only after that broker has frozen it and recorded so on its own disk.
// The data is removed only when the map says that the partition was deleted or has arrived elsewhere.
class PartitionReconciler {
 public:
  // Serves the durable partitions that the saved map names, and changes nothing.
  PartitionReconciler(MemberContext& context, OutgoingTransfers& transfers, PartitionFetcher& fetcher,
                      CatalogLimits limits);

  StoredPartitions stored_partitions() const;
  // The reconciler stays idle until `admitted` says that the broker has registered.
  void start(std::function<bool()> admitted);
  void wake() { thread_.wake(); }
  void stop() { thread_.stop(); }

  // Whether the stored and the declared queues are registered, and the resulting map has been applied.
  bool ready() const { return ready_; }

 private:
  struct Handover {
    // cluster.proto calls the record of a frozen partition a Seal, and keeps them in Identity.seals.
    v1::Seal freeze_record;
    // Consumers may ack until this time, after which the partition is frozen.
    model::Time grace_end;
    bool frozen = false;
    std::shared_ptr<const std::string> snapshot;
  };
  struct PartitionState {
    // Null while the partition is closed.
    runtime::QueueRef queue;
    // The record whose config the queue has.
    RecordRef record;
    std::optional<Handover> handover;
  };
  using PartitionEpochs = std::vector<std::pair<std::string, std::uint64_t>>;
  // The results of one pass.
  struct Pass {
    model::ByText<OutgoingTransfers::Transfer> transfers;
    PartitionEpochs removed;
    PartitionEpochs arrived;
    PartitionEpochs stored;
    model::Duration pause = BackgroundThread::until_woken;

    void again_in(model::Duration time) { pause = std::min(pause, time); }
  };

  model::Duration step();
  bool register_queues();
  void reconcile(const Map& map, Pass& pass);
  void report(const Map& map, Pass& pass);

  // These may throw a storage::Error.
  void reconcile_owned(const RecordRef& record, std::uint32_t number, Pass& pass);
  void open_or_create(const QueueRecord& record, std::uint32_t number, PartitionState& state);
  void serve(const RecordRef& record, std::uint32_t number, PartitionState& state, Pass& pass);
  void freeze(const std::string& name, PartitionState& state, Pass& pass);
  void release_unowned(const Map& map, const std::string& name);
  void remove(const std::string& name, const model::Refusal& why);
  void set_aside(const std::string& name);
  void erase_freeze_record(const std::string& name);

  MemberContext& context_;
  OutgoingTransfers& transfers_;
  PartitionFetcher& fetcher_;
  const CatalogLimits limits_;
  runtime::LocalPartitions local_;
  model::ByText<PartitionState> states_;
  bool queues_registered_ = false;
  std::atomic<bool> ready_{false};
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
