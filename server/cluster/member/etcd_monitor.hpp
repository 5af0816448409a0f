#pragma once

#include <set>
#include <string>

#include "server/cluster/member/membership.hpp"

namespace fairlane::cluster {

// Says whether the broker can use etcd, and logs when that changes. It tests writing too, as a quiet cluster
// writes nothing until a failover depends on it.
class EtcdMonitor {
 public:
  EtcdMonitor(MemberContext& context, const Membership& membership)
      : context_(context), membership_(membership) {}

  void start();
  // From now on it logs. Until the broker serves, a fault is reported as the reason why it cannot start.
  // `logged` is one that the caller has logged, so that its end is logged too.
  void set_serving(const std::string& logged = "");
  // After Etcd::set_stopped().
  void stop() { thread_.stop(); }

  // Empty while etcd can be read and written. Otherwise it begins with "etcd".
  std::string fault() const;

 private:
  model::Duration step();
  void log_fault(const std::string& cause);

  MemberContext& context_;
  const Membership& membership_;
  // The rest belongs to its thread.
  bool serving_ = false;
  model::Time next_test_;
  // Since etcd could last be used. An outage has a cause for each member, and they take turns.
  std::set<std::string> logged_;
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
