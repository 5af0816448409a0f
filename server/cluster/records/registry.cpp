#include "server/cluster/records/registry.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/cluster/base/random.hpp"
#include "server/cluster/etcd/listing.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

// Only a single record makes a transaction larger than this.
constexpr std::size_t max_batch_bytes = 512 << 10;
// A watch that is this far behind what its member has answered is started anew.
constexpr auto watch_lag = 1s;
constexpr auto stop_poll = 100ms;
constexpr int compare_mod_revision = 2;

// The first key that does not begin with the prefix, which ends with a slash.
std::string end_of(std::string prefix) {
  ++prefix.back();
  return prefix;
}

void require_etcd_revision(v1::EtcdTransaction& transaction, const std::string& key,
                           std::int64_t etcd_revision) {
  v1::EtcdCompare& condition = *transaction.add_conditions();
  condition.set_target(compare_mod_revision);
  condition.set_key(key);
  condition.set_mod_revision(etcd_revision);
}

model::Refusal refusal_for(const Change& change, const absl::Status& status) {
  const std::string cause(status.message());
  if (!is_too_large(status) || change.writes().empty())
    return {model::Reason::etcd_unavailable, "this needs etcd, which cannot be used now: " + cause};
  const auto size_of = [](const auto& write) { return write.second ? write.second->size() : 0; };
  const auto& largest = *std::ranges::max_element(change.writes(), {}, size_of);
  return {
      model::Reason::request_too_large,
      fmt::format("the record {} has {} bytes, which is too large for {}; give the queue fewer weights and "
                  "quotas, or raise etcd's --max-request-bytes",
                  quote(largest.first, 400), size_of(largest), cause)};
}

}  // namespace

Registry::Registry(const config::Settings& settings, Etcd& etcd, MapRef first, std::string cluster)
    : prefix_(settings.etcd_prefix + (settings.etcd_prefix.ends_with('/') ? "" : "/")),
      etcd_(etcd),
      map_(std::move(first)),
      cluster_(std::move(cluster)) {}

void Registry::start(std::function<void()> changed) {
  changed_ = std::move(changed);
  watcher_.start("fl-etcd-watch", [this] { return follow(); });
}

void Registry::stop() { watcher_.stop(); }

MapRef Registry::map() const {
  const std::lock_guard lock(mutex_);
  return map_;
}

std::string Registry::fault() const {
  const std::lock_guard lock(mutex_);
  return fault_;
}

std::string Registry::write_fault() const {
  const std::lock_guard lock(mutex_);
  return write_fault_.empty() ? too_large_ : write_fault_;
}

// Each watch begins with a full reading, so it makes no difference what etcd has compacted meanwhile.
model::Duration Registry::follow() {
  Map map{.from_etcd = true};
  std::int64_t etcd_revision = 0;
  v1::EtcdRange range;
  range.set_key(prefix_);
  range.set_range_end(end_of(prefix_));
  absl::Status status = list_range(etcd_, range, etcd_revision, [&](const v1::EtcdEntry& entry) {
    return apply_entry(map, entry, false);
  });
  if (status.ok()) status = publish(map);
  if (status.ok()) {
    v1::EtcdWatch watch;
    watch.mutable_create()->set_key(prefix_);
    watch.mutable_create()->set_range_end(end_of(prefix_));
    watch.mutable_create()->set_start_revision(etcd_revision + 1);
    watch.mutable_create()->set_fragment(true);
    status.Update(etcd_.watch(watch, [&](const v1::EtcdEvents& events) {
      for (const v1::EtcdEvent& event : events.events())
        status.Update(apply_entry(map, event.entry(), event.deleted()));
      if (status.ok() && !events.events().empty() && !events.fragment()) status = publish(map);
      return status.ok();
    }));
  }
  if (status.ok() || absl::IsUnavailable(status)) return 20ms;
  set_fault(status);
  return 1s;
}

absl::Status Registry::apply_entry(Map& map, const v1::EtcdEntry& entry, bool deleted) const {
  if (!entry.key().starts_with(prefix_)) return absl::OkStatus();
  const std::string_view name = std::string_view(entry.key()).substr(prefix_.size());
  if (name == head_key) map.etcd_revision = deleted ? 0 : entry.mod_revision();
  if (map.apply(name, deleted ? std::nullopt : std::optional<std::string_view>(entry.value())))
    return absl::OkStatus();
  return absl::FailedPreconditionError(
      fmt::format("etcd has a key {} that no broker of this version has written", quote(entry.key(), 400)));
}

absl::Status Registry::publish(const Map& map) {
  if (map.etcd_revision != 0 && (map.head.format() < first_format || map.head.format() > latest_format)) {
    return absl::FailedPreconditionError(fmt::format(
        "the records under {} in etcd have the format version {}, and this fairlaned reads only {} to {}",
        prefix_, map.head.format(), first_format, latest_format));
  }
  MapRef fresh = std::make_shared<Map>(map);
  std::unique_lock lock(mutex_);
  if (!cluster_.empty() && (cluster_ != map.head.cluster() || map.revision() < map_->revision())) {
    return absl::FailedPreconditionError(
        fmt::format("the data directory belongs to cluster {}, and under {} etcd has {}: correct etcd and "
                    "etcd_prefix, or remove "
                    "the directory's folder \"cluster\" to bring its queues into that one",
                    cluster_, prefix_,
                    map.head.cluster().empty()       ? "none"
                    : cluster_ == map.head.cluster() ? "an older state of it"
                                                     : "cluster " + printable(map.head.cluster())));
  }
  cluster_ = map.head.cluster();
  fault_.clear();
  too_large_.clear();
  map_.swap(fresh);
  ++version_;
  lock.unlock();
  published_.notify_all();
  changed_();
  return absl::OkStatus();
}

void Registry::set_fault(const absl::Status& status) {
  const std::lock_guard lock(mutex_);
  fault_ = std::string(status.message());
  published_.notify_all();
}

absl::Status Registry::await(std::int64_t etcd_revision, model::Time deadline) {
  std::unique_lock lock(mutex_);
  for (model::Time overdue = Clock::now() + watch_lag; fault_.empty();) {
    if (map_->from_etcd && map_->etcd_revision >= etcd_revision) return absl::OkStatus();
    const model::Time now = Clock::now();
    if (now >= deadline || etcd_.stopped())
      return absl::UnavailableError("the watch on its records is behind");
    if (now >= overdue && map_->from_etcd) {
      etcd_.try_next_member();
      overdue = model::never;
    }
    published_.wait_for(lock, stop_poll);
  }
  return absl::FailedPreconditionError(fault_);
}

absl::Status Registry::catch_up(model::Time deadline) {
  const model::Time start = Clock::now();
  v1::EtcdRange range;
  range.set_key(key(head_key));
  v1::EtcdEntries found;
  absl::Status status = etcd_.call("KV/Range", range, found, deadline);
  if (status.ok()) status = await(found.entries().empty() ? 0 : found.entries(0).mod_revision(), deadline);
  if (status.ok()) current_at_ = start;
  return status;
}

absl::Status Registry::transact(const v1::EtcdTransaction& transaction, v1::EtcdOutcome& outcome,
                                model::Time deadline) {
  absl::Status status = etcd_.call("KV/Txn", transaction, outcome, deadline);
  const std::lock_guard lock(mutex_);
  if (!is_too_large(status)) write_fault_ = std::string(status.message());
  return status;
}

// No key has a negative etcd revision, so the write never happens. etcd checks its alarms and the user's
// rights for both branches before it compares.
void Registry::test_writing() {
  v1::EtcdTransaction transaction;
  require_etcd_revision(transaction, key(head_key), -1);
  transaction.add_if_true()->mutable_put()->set_key(key(head_key));
  v1::EtcdOutcome outcome;
  transact(transaction, outcome, Clock::now() + Etcd::default_timeout).IgnoreError();
}

absl::Status Registry::commit(const Map& base, const Change& change, bool& stored, model::Time deadline) {
  const std::string head = change.next_head(random_number()).SerializeAsString();
  v1::EtcdTransaction transaction;
  require_etcd_revision(transaction, key(head_key), base.etcd_revision);
  Change::Writes writes = change.writes();
  writes[std::string(head_key)] = head;
  for (const auto& [name, value] : writes) {
    v1::EtcdOperation& operation = *transaction.add_if_true();
    if (!value) {
      operation.mutable_erase()->set_key(key(name));
      continue;
    }
    operation.mutable_put()->set_key(key(name));
    operation.mutable_put()->set_value(*value);
    operation.mutable_put()->set_lease(change.etcd_lease_of(name));
  }
  transaction.add_if_false()->mutable_read()->set_key(key(head_key));

  v1::EtcdOutcome outcome;
  if (absl::Status status = transact(transaction, outcome, deadline); !status.ok()) return status;
  stored = outcome.succeeded();
  if (stored) return await(outcome.header().revision(), deadline);
  if (outcome.results().empty() || outcome.results(0).read().entries().empty())
    return absl::FailedPreconditionError("the cluster's records have gone from it");
  // An earlier attempt may have got through without an answer.
  const v1::EtcdEntry& latest = outcome.results(0).read().entries(0);
  stored = latest.value() == head;
  return await(latest.mod_revision(), deadline);
}

model::Outcome Registry::change(const Edit& edit, model::Time asked, model::Time deadline) {
  std::size_t max_writes = Change::default_max_writes;
  for (bool stored = false; !stored;) {
    const bool current = current_at_.load() >= asked;
    const MapRef base = map();
    Change change(base, max_writes);
    model::Outcome outcome = base->from_etcd ? edit(change) : std::nullopt;
    const bool writes = !outcome && !change.writes().empty();
    if (base->from_etcd && current && !writes) return outcome;
    const std::size_t fewer = writes ? std::min(max_writes, change.writes().size()) / 2 : 0;
    if (fewer == 0 || change.bytes() <= max_batch_bytes) {
      const absl::Status status = writes ? commit(*base, change, stored, deadline) : catch_up(deadline);
      if (status.ok()) continue;
      // etcd's limits may be set lower than ours.
      if (fewer == 0 || !is_too_large(status)) return refusal_for(change, status);
    }
    max_writes = fewer;
  }
  return std::nullopt;
}

model::Outcome Registry::change(const Edit& edit) {
  model::Outcome outcome = change(edit, model::Time::min(), Clock::now() + Etcd::default_timeout);
  // No client is waiting for this error, so write_fault() reports it.
  if (outcome && outcome->reason == model::Reason::request_too_large) {
    const std::lock_guard lock(mutex_);
    too_large_ = outcome->message;
  }
  return outcome;
}

}  // namespace fairlane::cluster
