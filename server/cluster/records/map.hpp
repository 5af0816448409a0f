#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <fairlane/cluster/v1/cluster.pb.h>

#include "server/access/token.hpp"
#include "server/model/partition_names.hpp"
#include "server/model/refusal.hpp"

namespace fairlane::cluster {

// Versions of the records in etcd. A cluster stays on the first until it needs a placement record.
inline constexpr std::uint32_t first_format = 1;
inline constexpr std::uint32_t placements_format = 2;
inline constexpr std::uint32_t latest_format = placements_format;
// The head is the record that every transaction replaces. It holds the revision of the catalog, which the
// stored key, the message v1::Turn and the field Forwarding.turn call a "turn".
inline constexpr std::string_view head_key = "turn";

struct QueueRecord {
  model::QueueConfig config;
  std::vector<v1::Partition> partitions;
  bool deleting = false;
  // The size of the encoded definition. It is set only in a record that comes from a Map.
  std::size_t definition_bytes = 0;

  bool durable() const { return config.storage == model::Storage::durable; }
  std::string name_of(std::uint32_t partition) const { return model::partition_name(config, partition); }
  // The partition's config, as its owner stores it.
  model::QueueConfig config_of(std::uint32_t partition) const {
    return model::partition_config(config, partition);
  }
};
using RecordRef = std::shared_ptr<const QueueRecord>;

// Whether the partition has a new owner, which has yet to report that it could open it.
inline bool arriving(const v1::Partition& partition) {
  return partition.move() != 0 && partition.target().empty();
}

// The cluster's records at one revision of the catalog. A Map does not change once it is shared.
struct Map {
  v1::Turn head;
  // The etcd revision at which the head was last written.
  std::int64_t etcd_revision = 0;
  // False for a map loaded from the data directory, which may be older than what the broker has done.
  bool from_etcd = false;
  model::ByText<v1::Member> members;
  model::ByText<v1::Presence> up;
  model::ByText<RecordRef> queues;
  // The placements that have an etcd key of their own. They are already merged into `queues`.
  model::ByText<v1::Queue> placements;

  std::uint64_t revision() const { return head.number(); }
  // Returns null for a queue that does not exist or is being deleted.
  RecordRef find(std::string_view queue) const;
  // Returns null if there is no such partition.
  const v1::Partition* find_partition(std::string_view name) const;
  bool has_member(const access::Digest& token) const;
  // The broker's name and address, for an error message.
  std::string describe(std::string_view broker) const;

  // Calls visit(record, number, partition) for every partition of every queue.
  template <class Visit>
  void for_each_partition(Visit visit) const {
    for (const auto& [name, record] : queues) {
      for (std::uint32_t i = 0; i < record->partitions.size(); ++i) visit(record, i, record->partitions[i]);
    }
  }

  // Sets a key, named without the etcd prefix. No value erases it. Returns false for an invalid value.
  [[nodiscard]] bool apply(std::string_view key, std::optional<std::string_view> value);
  v1::SavedMap save() const;
};
using MapRef = std::shared_ptr<const Map>;

// One transaction that is being put together. It reads its own writes.
class Change {
 public:
  // Values by key. A key without a value is erased.
  using Writes = std::map<std::string, std::optional<std::string>>;

  // etcd allows 128 operations by default.
  static constexpr std::size_t default_max_writes = 64;

  explicit Change(MapRef base, std::size_t max_writes = default_max_writes)
      : base_(std::move(base)), max_writes_(max_writes) {}

  const Map& map() const { return next_ ? *next_ : *base_; }
  // The revision of the catalog that this change will create.
  std::uint64_t revision() const { return base_->revision() + 1; }
  // Unbounded work stops here, well below etcd's limits, and leaves the rest to a later revision.
  bool full() const { return writes_.size() >= max_writes_ || bytes_ >= 256 << 10; }

  void put(const QueueRecord& record);
  void erase_queue(const std::string& name);
  void put(const std::string& broker, const v1::Member& member);
  void erase_member(const std::string& broker);
  void put(const std::string& broker, const v1::Presence& presence, std::int64_t etcd_lease);
  void create_cluster(const std::string& id) { cluster_ = id; }

  // Changes one partition, which must exist.
  template <class Edit>
  void edit_partition(std::string_view name, const Edit& edit) {
    QueueRecord record = *map().queues.find(model::queue_of(name))->second;
    edit(record.partitions[model::number_of(name)]);
    put(record);
  }

  const Writes& writes() const { return writes_; }
  std::size_t bytes() const { return bytes_; }
  // The etcd lease to attach to the key. It is zero except for a broker's presence.
  std::int64_t etcd_lease_of(std::string_view key) const;
  v1::Turn next_head(std::uint64_t nonce) const;

 private:
  // Whether the partitions of this stored queue should get a key of their own now.
  bool separates_placement(const QueueRecord& stored) const;
  void write(const std::string& key, std::optional<std::string> value);

  const MapRef base_;
  const std::size_t max_writes_;
  std::optional<Map> next_;
  Writes writes_;
  std::size_t bytes_ = 0;
  std::int64_t etcd_lease_ = 0;
  std::uint32_t format_ = std::max(base_->head.format(), first_format);
  std::string cluster_ = base_->head.cluster();
};

std::string presence_key(std::string_view broker);

}  // namespace fairlane::cluster
