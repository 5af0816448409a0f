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
  // Starts logging faults. Until the broker serves, a fault is instead reported as the reason why it cannot
  // start. `logged` is a fault that the caller has already logged, so that its end is logged too.
  void set_serving(const std::string& logged = "");
  // Call Etcd::set_stopped() first.
  void stop() { thread_.stop(); }

  // Empty while etcd can be read and written. Otherwise it begins with "etcd".
  std::string fault() const;

 private:
  model::Duration step();
  void log_fault(const std::string& cause);

  MemberContext& context_;
  const Membership& membership_;
  // Only the monitor's thread uses the rest.
  bool serving_ = false;
  model::Time next_test_;
  // The causes logged since etcd was last usable. An outage has one for each etcd member, and they alternate.
  std::set<std::string> logged_;
  BackgroundThread thread_;
};

}  // namespace fairlane::cluster
