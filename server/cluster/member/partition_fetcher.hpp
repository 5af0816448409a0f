#pragma once

#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "server/cluster/member/member_context.hpp"

namespace fairlane::cluster {

// Fetches the partitions that are moving to this broker, one at a time, and takes them over.
//
// A durable partition is copied while its owner serves it, until little is left. The fetcher then asks for
// the handover, copies what changed before the owner froze the partition, and becomes the owner in one
// transaction. Each step is recorded in etcd or on the disk, so either broker may crash at any time.
class PartitionFetcher {
 public:
  // Calls Peer.Fetch on `broker`, which answers once it has applied the revision that began the move.
  using Fetch = std::function<absl::Status(const Map& map, const std::string& broker, const v1::FetchRequest&,
                                           v1::FetchResponse&)>;

  PartitionFetcher(MemberContext& context, Fetch fetch) : context_(context), fetch_(std::move(fetch)) {}

  void start();
  void stop() { thread_.stop(); }
  // The reconciler has applied this map, so no old copy of a partition is in the way.
  void set_reconciled_map(MapRef map);

  // Hands over the snapshot of a memory queue that has arrived. It is empty after a restart.
  std::string extract_snapshot(const std::string& partition, std::uint64_t move);
  std::uint64_t fetched_bytes() const { return fetched_bytes_; }
  std::uint64_t finished_moves() const { return finished_moves_; }

 private:
  class Move;
  using Key = std::pair<std::string, std::uint64_t>;
  struct Backoff {
    model::Duration pause{};
    model::Time until;
  };

  model::Duration step();
  void attempt(const QueueRecord& record, std::uint32_t number);
  void remove_stale_transfers(const Map& map);

  MemberContext& context_;
  const Fetch fetch_;
  std::atomic<std::uint64_t> fetched_bytes_{0};
  std::atomic<std::uint64_t> finished_moves_{0};
  model::ByText<Backoff> backoffs_;
  // Whether finished or cancelled moves may have left folders behind.
  bool needs_cleanup_ = true;

  std::mutex mutex_;
  MapRef reconciled_map_;
  std::map<Key, std::string> snapshots_;
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
