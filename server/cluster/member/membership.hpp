#pragma once

#include <atomic>
#include <functional>

#include "server/cluster/member/etcd_lease_observer.hpp"
#include "server/cluster/member/member_context.hpp"
#include "server/cluster/records/joining.hpp"

namespace fairlane::cluster {

// Keeps the broker registered under an etcd lease, and its ownership in step with that.
class Membership {
 public:
  // `changed` is called when it has registered, and when its ownership has run out.
  Membership(MemberContext& context, StoredPartitions stored_partitions, std::function<void()> changed);

  void start(const std::string& address);
  // After Etcd::set_stopped(). The other brokers need not wait for the lease to run out.
  void leave();

  // It has registered since it started.
  bool admitted() const { return admitted_; }
  // Why its last attempt to register or to renew failed, or nothing.
  std::string last_error() const;
  // Another process is registered under its name, and may be dead.
  bool has_duplicate() const { return has_duplicate_; }
  model::Duration renewal_interval() const;

 private:
  model::Duration step();
  absl::Status join();
  absl::Status renew();
  // Nothing once it is free to register.
  model::Outcome check_duplicate(const Map& map);
  absl::Status observe_duplicate(model::Time deadline);
  absl::Status read_presence(v1::EtcdEntries& found, model::Time deadline);
  model::Duration ownership_period() const;

  MemberContext& context_;
  JoinRequest join_request_;
  const std::function<void()> changed_;
  std::atomic<bool> admitted_{false};
  std::atomic<bool> has_duplicate_{false};
  EtcdLeaseObserver duplicate_etcd_lease_;
  bool registered_ = false;
  bool held_ownership_ = false;
  mutable std::mutex mutex_;
  std::string last_error_;
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
