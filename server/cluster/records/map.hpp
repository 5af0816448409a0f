#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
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
inline constexpr std::string_view head_key = "turn";

struct QueueRecord {
  model::QueueConfig config;
  std::vector<v1::Partition> partitions;
  bool deleting = false;
  // As it is stored. Only a record from a map has it.
  std::size_t definition_bytes = 0;

  bool durable() const { return config.storage == model::Storage::durable; }
  std::string name_of(std::uint32_t partition) const { return model::partition_name(config, partition); }
  // As its owner stores it.
  model::QueueConfig config_of(std::uint32_t partition) const {
    return model::partition_config(config, partition);
  }
};
using RecordRef = std::shared_ptr<const QueueRecord>;

// It has a new owner, which has yet to say that it could open it.
inline bool arriving(const v1::Partition& partition) {
  return partition.move() != 0 && partition.target().empty();
}

// The cluster's records at one moment. It does not change once it is shared.
struct Map {
  v1::Turn head;
  // Of the turn's key in etcd.
  std::int64_t etcd_revision = 0;
  // False for one from the data directory, which may be older than what the broker has done.
  bool from_etcd = false;
  model::ByText<v1::Member> members;
  model::ByText<v1::Presence> up;
  model::ByText<RecordRef> queues;
  // Those that have a key of their own. `queues` already shows them.
  model::ByText<v1::Queue> placements;

  std::uint64_t revision() const { return head.number(); }
  // Null for one that does not exist or is being deleted.
  RecordRef find(std::string_view queue) const;
  // Null if there is none.
  const v1::Partition* find_partition(std::string_view name) const;
  bool has_member(const access::Digest& token) const;
  // With its address, for an error.
  std::string describe(std::string_view broker) const;

  // Calls visit(record, number, partition) for all of them.
  template <class Visit>
  void for_each_partition(Visit visit) const {
    for (const auto& [name, record] : queues) {
      for (std::uint32_t i = 0; i < record->partitions.size(); ++i) visit(record, i, record->partitions[i]);
    }
  }

  // Keys are without the prefix, and no value erases. False for a record that makes no sense.
  [[nodiscard]] bool apply(std::string_view key, std::optional<std::string_view> value);
  v1::SavedMap save() const;
};
using MapRef = std::shared_ptr<const Map>;

// One transaction that is being put together. It reads its own writes.
class Change {
 public:
  // By key; no value erases.
  using Writes = std::map<std::string, std::optional<std::string>>;

  // etcd allows 128 operations by default.
  static constexpr std::size_t default_max_writes = 64;

  explicit Change(MapRef base, std::size_t max_writes = default_max_writes)
      : base_(std::move(base)), max_writes_(max_writes) {}

  const Map& map() const { return next_ ? *next_ : *base_; }
  // The number that it will have.
  std::uint64_t revision() const { return base_->revision() + 1; }
  // Work that could go on for ever stops here, well below etcd's limits, and leaves the rest to a later turn.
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
  // For the key of a presence, and otherwise zero.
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
