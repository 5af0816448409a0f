#include "server/cluster/member/etcd_lease_observer.hpp"

namespace fairlane::cluster {

void EtcdLeaseObserver::observe(const Sample& sample) {
  using namespace std::chrono_literals;
  // A member that is gaining or losing the leadership answers that the etcd lease has centuries left.
  if (sample.left <= 0s || sample.left > 24h) return;
  if (sample.etcd_lease != base_.etcd_lease || sample.term != base_.term) {
    base_ = sample;
    extensions_ = 0;
    return;
  }
  // Allow a second for the rounding, and a tenth for clocks that run at different speeds.
  const model::Time latest_end = base_.answered + base_.left + 1s + (sample.answered - base_.asked) / 10;
  if (sample.asked + sample.left <= latest_end) return;
  base_ = sample;
  ++extensions_;
}

}  // namespace fairlane::cluster
