#include "server/cluster/member/etcd_monitor.hpp"

#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::chrono::milliseconds monitor_interval{500};
constexpr std::size_t max_logged_causes = 64;

}  // namespace

void EtcdMonitor::start() {
  next_test_ = Clock::now() + membership_.renewal_interval();
  thread_.start("fl-etcd-monitor", [this] { return step(); });
}

void EtcdMonitor::set_serving(const std::string& logged) {
  thread_.post([this, logged] {
    serving_ = true;
    if (!logged.empty()) logged_.insert(logged);
  });
}

std::string EtcdMonitor::fault() const {
  std::string cause = context_.registry.fault();
  if (cause.empty()) cause = context_.etcd.outage().cause;
  if (cause.empty()) cause = context_.registry.write_fault();
  if (cause.empty()) cause = membership_.last_error();
  return cause.empty() || cause.starts_with("etcd at ") ? cause : "etcd: " + cause;
}

model::Duration EtcdMonitor::step() {
  if (!serving_) return monitor_interval;
  const std::string before = fault();
  // Log before the test, which may clear the fault of a failed transaction.
  if (!before.empty()) log_fault(before);
  if (!before.empty() || Clock::now() >= next_test_) {
    context_.registry.test_writing();
    next_test_ = Clock::now() + membership_.renewal_interval();
  }
  if (const std::string after = fault(); !after.empty()) {
    log_fault(after);
  } else if (!logged_.empty()) {
    logged_.clear();
    log::info("etcd_reachable", "etcd can be used again");
  }
  return monitor_interval;
}

void EtcdMonitor::log_fault(const std::string& cause) {
  if (logged_.size() == max_logged_causes) logged_.clear();
  if (context_.etcd.stopped() || !logged_.insert(cause).second) return;
  context_.etcd.outage().cause.empty() ? log::error("etcd_unusable", cause)
                                       : log::warn("etcd_unreachable", cause);
}

}  // namespace fairlane::cluster
