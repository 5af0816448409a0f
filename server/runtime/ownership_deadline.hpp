#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <ctime>

#include "server/model/refusal.hpp"

namespace fairlane::runtime {

// The time until which a cluster member can be sure that no other broker has been given its memory queues.
// Any thread may use it.
class OwnershipDeadline {
 public:
  // Unlike the steady clock, this clock keeps running while the machine is suspended.
  static std::chrono::nanoseconds now() {
    timespec time{};
    clock_gettime(CLOCK_BOOTTIME, &time);
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  }

  bool holds() const { return now().count() < until_ && applied_revision_ >= joined_revision_; }

  // The broker has registered at this revision of the catalog. Ownership holds only once that revision is
  // applied, so that the broker first drops the queues that it lost while it was away.
  void begin(std::uint64_t revision, std::chrono::nanoseconds until) {
    joined_revision_ = revision;
    extend(until);
  }
  void extend(std::chrono::nanoseconds until) { until_ = until.count(); }
  void end() { until_ = 0; }

  // The latest revision of the catalog that this broker's queues agree with.
  std::uint64_t applied() const { return applied_revision_; }
  void set_applied(std::uint64_t revision) { applied_revision_ = revision; }

 private:
  std::atomic<std::int64_t> until_{0};
  std::atomic<std::uint64_t> joined_revision_{0};
  std::atomic<std::uint64_t> applied_revision_{0};
};

inline model::Refusal ownership_lapsed(std::string_view queue) {
  return {model::Reason::owner_unavailable,
          "it has lost touch with etcd, so it cannot tell whether memory queue " + quote(queue) +
              " is still its own"};
}

}  // namespace fairlane::runtime
