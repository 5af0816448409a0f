#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>

#include "server/cluster/base/background_thread.hpp"
#include "server/cluster/etcd/client.hpp"
#include "server/cluster/records/map.hpp"

namespace fairlane::cluster {

// Follows the cluster's records with a watch, and changes them with transactions. Any thread may use it.
class Registry {
 public:
  using Edit = std::function<model::Outcome(Change&)>;

  // `first` is empty or comes from the data directory. `cluster` is the expected id, or empty for any.
  Registry(const config::Settings& settings, Etcd& etcd, MapRef first, std::string cluster);

  // `changed` runs on the watching thread.
  void start(std::function<void()> changed);
  // Call Etcd::set_stopped() first.
  void stop();

  MapRef map() const;
  // Rises with each new map.
  std::uint64_t version() const { return version_; }
  std::string key(std::string_view name) const { return prefix_ + std::string(name); }
  // Why the records cannot be used although etcd answers. Usually empty.
  std::string fault() const;
  // Why the last transaction failed, or why the broker's own work cannot be stored. Usually empty.
  std::string write_fault() const;
  // Refreshes write_fault() with a transaction that changes nothing.
  void test_writing();

  // Runs `edit` on the latest map, and retries until its writes are stored and show in map(). A refusal or an
  // empty change counts only if the map was current at `asked` or later. If the writes are too large for one
  // transaction, the edit is run again on a Change that is full sooner.
  model::Outcome change(const Edit& edit, model::Time asked, model::Time deadline);
  // The same for the broker's own background work, which does not need a current map.
  model::Outcome change(const Edit& edit);
  // Waits until the map has all that was stored before the call.
  absl::Status catch_up(model::Time deadline);

 private:
  model::Duration follow();
  absl::Status apply_entry(Map& map, const v1::EtcdEntry& entry, bool deleted) const;
  absl::Status publish(const Map& map);
  void set_fault(const absl::Status& status);
  absl::Status await(std::int64_t etcd_revision, model::Time deadline);
  absl::Status transact(const v1::EtcdTransaction& transaction, v1::EtcdOutcome& outcome,
                        model::Time deadline);
  // `stored` stays false if another transaction came first.
  absl::Status commit(const Map& base, const Change& change, bool& stored, model::Time deadline);

  const std::string prefix_;
  Etcd& etcd_;
  std::function<void()> changed_;
  std::atomic<std::uint64_t> version_{1};
  std::atomic<model::Time> current_at_{model::Time::min()};

  mutable std::mutex mutex_;
  std::condition_variable published_;
  MapRef map_;
  std::string cluster_;
  std::string fault_;
  std::string write_fault_;
  // Set if the broker's own work on the current map was too large for etcd.
  std::string too_large_;

  BackgroundThread watcher_;
};

}  // namespace fairlane::cluster
