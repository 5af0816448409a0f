#pragma once

#include <atomic>
#include <functional>

#include "server/cluster/member/etcd_lease_observer.hpp"
#include "server/cluster/member/member_context.hpp"
#include "server/cluster/records/joining.hpp"

namespace fairlane::cluster {

// Keeps the broker registered under an etcd lease, and extends its OwnershipDeadline with each renewal.
class Membership {
 public:
  // `changed` is called when the broker has registered, and when its ownership has run out.
  Membership(MemberContext& context, StoredPartitions stored_partitions, std::function<void()> changed);

  void start(const std::string& address);
  // Revokes the etcd lease, so that other brokers need not wait for its end. Call Etcd::set_stopped() first.
  void leave();

  // Whether the broker has registered since it started.
  bool admitted() const { return admitted_; }
  // Why the last attempt to register or to renew failed. Empty if it succeeded.
  std::string last_error() const;
  // Whether another process, which may be dead, is registered under this broker's name.
  bool has_duplicate() const { return has_duplicate_; }
  model::Duration renewal_interval() const;

 private:
  model::Duration step();
  absl::Status join();
  absl::Status renew();
  // Refuses while another process is registered under this broker's name.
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
