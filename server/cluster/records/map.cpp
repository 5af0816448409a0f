#include "server/cluster/records/map.hpp"

#include <algorithm>
#include <utility>

#include <fmt/core.h>

#include "server/model/names.hpp"
#include "server/storage/format/definition_record.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::string_view members_prefix = "brokers/";
constexpr std::string_view presence_prefix = "up/";
constexpr std::string_view queues_prefix = "queues/";
constexpr std::string_view placements_prefix = "placements/";
// Up to this size a definition is written again with each change of its partitions.
constexpr std::size_t max_rewritten_definition_bytes = 16 << 10;

std::string key_of(std::string_view prefix, std::string_view name) {
  return std::string(prefix).append(name);
}

template <class Record>
bool apply_to(model::ByText<Record>& records, std::string_view name, std::optional<std::string_view> value) {
  if (value) return records[std::string(name)].ParseFromString(std::string(*value));
  records.erase(std::string(name));
  return true;
}

v1::Queue placement_of(const QueueRecord& record) {
  v1::Queue stored;
  stored.mutable_partitions()->Add(record.partitions.begin(), record.partitions.end());
  stored.set_deleting(record.deleting);
  return stored;
}

std::string encode_record(const QueueRecord& record) {
  v1::Queue stored = placement_of(record);
  stored.set_definition(storage::encode_definition(record.config, 0));
  return stored.SerializeAsString();
}

RecordRef decode_record(const std::string& name, std::string_view value) {
  v1::Queue stored;
  if (model::check_name("queue", name) || !stored.ParseFromString(std::string(value))) return nullptr;
  QueueRecord record{storage::decode_definition(stored.definition(), name),
                     {stored.partitions().begin(), stored.partitions().end()},
                     stored.deleting(),
                     stored.definition().size()};
  if (record.partitions.size() != record.config.partitions || record.config.max_bytes == 0) return nullptr;
  return std::make_shared<QueueRecord>(std::move(record));
}

// A queue's two keys may come in either order. False if they do not fit each other.
bool merge_placement(Map& map, const std::string& name) {
  const auto queue = map.queues.find(name);
  const auto placement = map.placements.find(name);
  if (queue == map.queues.end() || placement == map.placements.end()) return true;
  const auto& partitions = placement->second.partitions();
  if (std::cmp_not_equal(partitions.size(), queue->second->partitions.size())) return false;
  auto merged = std::make_shared<QueueRecord>(*queue->second);
  merged->partitions.assign(partitions.begin(), partitions.end());
  merged->deleting = placement->second.deleting();
  queue->second = std::move(merged);
  return true;
}

}  // namespace

RecordRef Map::find(std::string_view queue) const {
  const auto found = queues.find(queue);
  return found == queues.end() || found->second->deleting ? nullptr : found->second;
}

const v1::Partition* Map::find_partition(std::string_view name) const {
  const auto found = queues.find(model::queue_of(name));
  if (found == queues.end()) return nullptr;
  const QueueRecord& record = *found->second;
  const std::uint32_t number = model::number_of(name);
  return number < record.partitions.size() && record.name_of(number) == name ? &record.partitions[number]
                                                                             : nullptr;
}

bool Map::has_member(const access::Digest& token) const {
  return std::ranges::any_of(members, [&](const auto& entry) {
    access::Digest known{};
    const std::string& stored = entry.second.token_digest();
    if (stored.size() == known.size()) std::ranges::copy(stored, known.begin());
    return access::same(known, token);
  });
}

std::string Map::describe(std::string_view broker) const {
  const auto found = members.find(broker);
  if (found == members.end()) return "broker " + quote(broker);
  return fmt::format("broker {} ({})", quote(broker), printable(found->second.address()));
}

bool Map::apply(std::string_view key, std::optional<std::string_view> value) {
  if (key == head_key) return head.ParseFromString(std::string(value.value_or("")));
  if (key.starts_with(members_prefix)) return apply_to(members, key.substr(members_prefix.size()), value);
  if (key.starts_with(presence_prefix)) return apply_to(up, key.substr(presence_prefix.size()), value);
  if (key.starts_with(placements_prefix)) {
    const std::string name(key.substr(placements_prefix.size()));
    return apply_to(placements, name, value) && merge_placement(*this, name);
  }
  if (!key.starts_with(queues_prefix)) return true;
  const std::string name(key.substr(queues_prefix.size()));
  queues.erase(name);
  const RecordRef record = value ? decode_record(name, *value) : nullptr;
  if (record) queues[name] = record;
  return (record || !value) && merge_placement(*this, name);
}

v1::SavedMap Map::save() const {
  v1::SavedMap saved;
  auto& records = *saved.mutable_records();
  records[std::string(head_key)] = head.SerializeAsString();
  for (const auto& [name, member] : members)
    records[key_of(members_prefix, name)] = member.SerializeAsString();
  for (const auto& [name, presence] : up) records[presence_key(name)] = presence.SerializeAsString();
  for (const auto& [name, record] : queues) records[key_of(queues_prefix, name)] = encode_record(*record);
  return saved;
}

void Change::write(const std::string& key, std::optional<std::string> value) {
  if (!next_) next_ = *base_;
  static_cast<void>(next_->apply(key, value));
  bytes_ += value ? value->size() : 0;
  writes_[key] = std::move(value);
}

// A running broker that reads only the first format would stop following the records.
bool Change::separates_placement(const QueueRecord& stored) const {
  return stored.definition_bytes > max_rewritten_definition_bytes &&
         std::ranges::all_of(map().up,
                             [](const auto& entry) { return entry.second.format() >= placements_format; });
}

void Change::put(const QueueRecord& record) {
  const std::string& name = record.config.name;
  const auto stored = map().queues.find(name);
  const bool same_definition = stored != map().queues.end() && stored->second->config == record.config;
  if (map().placements.contains(name) || (same_definition && separates_placement(*stored->second))) {
    format_ = std::max(format_, placements_format);
    write(key_of(placements_prefix, name), placement_of(record).SerializeAsString());
    if (same_definition) return;
  }
  write(key_of(queues_prefix, name), encode_record(record));
}

void Change::erase_queue(const std::string& name) {
  if (map().placements.contains(name)) write(key_of(placements_prefix, name), std::nullopt);
  write(key_of(queues_prefix, name), std::nullopt);
}

void Change::put(const std::string& broker, const v1::Member& member) {
  write(key_of(members_prefix, broker), member.SerializeAsString());
}

void Change::erase_member(const std::string& broker) { write(key_of(members_prefix, broker), std::nullopt); }

void Change::put(const std::string& broker, const v1::Presence& presence, std::int64_t etcd_lease) {
  etcd_lease_ = etcd_lease;
  write(presence_key(broker), presence.SerializeAsString());
}

std::int64_t Change::etcd_lease_of(std::string_view key) const {
  return key.starts_with(presence_prefix) ? etcd_lease_ : 0;
}

v1::Turn Change::next_head(std::uint64_t nonce) const {
  v1::Turn next;
  next.set_format(format_);
  next.set_cluster(cluster_);
  next.set_number(revision());
  next.set_nonce(nonce);
  return next;
}

std::string presence_key(std::string_view broker) { return key_of(presence_prefix, broker); }

}  // namespace fairlane::cluster
