#pragma once

#include <atomic>
#include <functional>

#include "server/cluster/joining.hpp"
#include "server/cluster/lease_observer.hpp"
#include "server/cluster/parts.hpp"

namespace fairlane::cluster {

// Keeps the broker registered under an etcd lease, and its tenure in step with that.
class Membership {
 public:
  // `changed` is called when it has registered, and when its tenure has run out.
  Membership(Parts& parts, Luggage luggage, std::function<void()> changed);

  void start(const std::string& address);
  // After Etcd::set_stopped(). The other brokers need not wait for the lease to run out.
  void leave();

  // It has registered since it started.
  bool admitted() const { return admitted_; }
  // Why its last attempt to register or to renew failed, or nothing.
  std::string trouble() const;
  // Another process is registered under its name, and may be dead.
  bool has_rival() const { return has_rival_; }
  core::Duration renewal_interval() const;

 private:
  core::Duration step();
  absl::Status join();
  absl::Status renew();
  // Nothing once it is free to register.
  Verdict check_rival(const Map& map);
  absl::Status observe_rival(core::Time deadline);
  absl::Status read_presence(v1::EtcdEntries& found, core::Time deadline);
  core::Duration lease_time() const;

  Parts& parts_;
  Applicant applicant_;
  const std::function<void()> changed_;
  std::atomic<bool> admitted_{false};
  std::atomic<bool> has_rival_{false};
  LeaseObserver rival_lease_;
  bool registered_ = false;
  bool held_ = false;
  mutable std::mutex mutex_;
  std::string trouble_;
  Agent agent_;
};

}  // namespace fairlane::cluster
