#pragma once

#include <atomic>
#include <map>
#include <string>
#include <vector>

#include "server/cluster/member/outgoing_transfers.hpp"
#include "server/cluster/member/partition_fetcher.hpp"
#include "server/cluster/records/joining.hpp"
#include "server/runtime/local_partitions.hpp"

namespace fairlane::cluster {

// Makes the broker's queues agree with the map, and tells etcd what it has done.
//
// A durable partition leaves a broker only by that broker's own act, which it writes down first. Its data is
// removed only where the map says that it was deleted or has arrived elsewhere.
class PartitionReconciler {
 public:
  // Serves the durable partitions that the saved map names, and changes nothing.
  PartitionReconciler(MemberContext& parts, OutgoingTransfers& offers, PartitionFetcher& mover,
                      CatalogLimits limits);

  StoredPartitions stored_partitions() const;
  // It waits until `admitted` says that the broker has registered.
  void start(std::function<bool()> admitted);
  void wake() { agent_.wake(); }
  void stop() { agent_.stop(); }

  // It has brought the broker's own and the declared queues in, and acted on the result.
  bool ready() const { return ready_; }

 private:
  struct Leaving {
    v1::Seal seal;
    // Consumers may ack until then.
    model::Time grace_end;
    bool sealed = false;
    std::shared_ptr<const std::string> image;
  };
  struct Kept {
    // Null while it is closed.
    runtime::QueueRef queue;
    // Whose config it has.
    RecordRef record;
    std::optional<Leaving> leaving;
  };
  // Partitions and their epochs.
  using Names = std::vector<std::pair<std::string, std::uint64_t>>;
  // The results of one pass.
  struct Pass {
    model::ByText<OutgoingTransfers::Offer> offers;
    Names removed;
    Names arrived;
    Names stored;
    model::Duration pause = BackgroundThread::until_woken;

    void again_in(model::Duration time) { pause = std::min(pause, time); }
  };

  model::Duration step();
  bool settle_in();
  void act_on(const Map& map, Pass& pass);
  void report(const Map& map, Pass& pass);

  // These may throw a storage::Error.
  void keep(const RecordRef& record, std::uint32_t number, Pass& pass);
  void obtain(const QueueRecord& record, std::uint32_t number, Kept& kept);
  void serve(const RecordRef& record, std::uint32_t number, Kept& kept, Pass& pass);
  void seal(const std::string& name, Kept& kept, Pass& pass);
  void give_up(const Map& map, const std::string& name);
  void remove(const std::string& name, const model::Refusal& why);
  void dismiss(const std::string& name);
  void unseal(const std::string& name);

  MemberContext& parts_;
  OutgoingTransfers& offers_;
  PartitionFetcher& mover_;
  const CatalogLimits limits_;
  runtime::LocalPartitions local_;
  model::ByText<Kept> kept_;
  bool settled_in_ = false;
  std::atomic<bool> ready_{false};
  BackgroundThread agent_;
};

}  // namespace fairlane::cluster
