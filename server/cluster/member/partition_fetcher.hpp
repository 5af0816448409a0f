#pragma once

#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "server/cluster/member/member_context.hpp"

namespace fairlane::cluster {

// Fetches the partitions that are moving to this broker, one at a time, and takes them over.
//
// It copies a durable one while its owner serves it, until little is left. Then it asks for the handover,
// copies what has changed, and becomes the owner by one transaction. Each step is in etcd or on the disk, so
// either broker may crash at any time.
class PartitionFetcher {
 public:
  // Calls Peer.Fetch on a broker that has acted on this turn.
  using Fetch = std::function<absl::Status(const Map& map, const std::string& broker, const v1::FetchRequest&,
                                           v1::FetchResponse&)>;

  PartitionFetcher(MemberContext& context, Fetch fetch) : context_(context), fetch_(std::move(fetch)) {}

  void start();
  void stop() { thread_.stop(); }
  // The reconciler has acted on this map, so no old copy is in the way.
  void set_reconciled_map(MapRef map);

  // What a memory queue that has arrived held. Empty after a restart.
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
  // There may be folders of moves that are over.
  bool needs_cleanup_ = true;

  std::mutex mutex_;
  MapRef reconciled_map_;
  std::map<Key, std::string> snapshots_;
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
