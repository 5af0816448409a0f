#pragma once

#include <chrono>
#include <cstdint>

#include "server/model/types.hpp"

namespace fairlane::cluster {

// Tells from the time that an etcd lease has left whether a process is renewing it.
//
// An etcd lease can outlast its timeout without a renewal: etcd extends them all when it elects a leader, and
// lets none expire while it has no leader. So only extensions within one Raft term count.
class EtcdLeaseObserver {
 public:
  struct Sample {
    std::int64_t etcd_lease = 0;
    std::uint64_t term = 0;
    // The time to live that etcd reported, which is rounded down.
    std::chrono::seconds left{};
    // The times just before the request and just after its answer.
    model::Time asked;
    model::Time answered;
  };

  void observe(const Sample& sample);
  // The election that began the term may account for one extension.
  bool is_renewed() const { return extensions_ >= 2; }

 private:
  // The first sample since the last extension.
  Sample base_;
  int extensions_ = 0;
};

}  // namespace fairlane::cluster
