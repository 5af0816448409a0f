#pragma once

#include <atomic>
#include <functional>

#include "server/cluster/member/lease_observer.hpp"
#include "server/cluster/member/member_context.hpp"
#include "server/cluster/records/joining.hpp"

namespace fairlane::cluster {

// Keeps the broker registered under an etcd lease, and its ownership in step with that.
class Membership {
 public:
  // `changed` is called when it has registered, and when its ownership has run out.
  Membership(MemberContext& parts, StoredPartitions stored_partitions, std::function<void()> changed);

  void start(const std::string& address);
  // After Etcd::set_stopped(). The other brokers need not wait for the lease to run out.
  void leave();

  // It has registered since it started.
  bool admitted() const { return admitted_; }
  // Why its last attempt to register or to renew failed, or nothing.
  std::string trouble() const;
  // Another process is registered under its name, and may be dead.
  bool has_rival() const { return has_rival_; }
  model::Duration renewal_interval() const;

 private:
  model::Duration step();
  absl::Status join();
  absl::Status renew();
  // Nothing once it is free to register.
  model::Outcome check_rival(const Map& map);
  absl::Status observe_rival(model::Time deadline);
  absl::Status read_presence(v1::EtcdEntries& found, model::Time deadline);
  model::Duration lease_time() const;

  MemberContext& parts_;
  Applicant applicant_;
  const std::function<void()> changed_;
  std::atomic<bool> admitted_{false};
  std::atomic<bool> has_rival_{false};
  LeaseObserver rival_lease_;
  bool registered_ = false;
  bool held_ = false;
  mutable std::mutex mutex_;
  std::string trouble_;
  BackgroundThread agent_;
};

}  // namespace fairlane::cluster
