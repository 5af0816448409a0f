#include "server/cluster/member/etcd_lease_observer.hpp"

#include <gtest/gtest.h>

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

// An etcd lease that is asked for its time left ten times a second.
struct ObservedEtcdLease {
  void renew() { end = now + timeout; }
  void elect(model::Duration election_timeout) {
    ++term;
    end = now + timeout + election_timeout;
  }
  void pass(model::Duration time) {
    for (const model::Time until = now + time; now < until; now += 100ms)
      answer(std::chrono::duration_cast<std::chrono::seconds>(end - now));
  }
  void answer(std::chrono::seconds left) { observer.observe({7, term, left, now - 20ms, now + 20ms}); }

  model::Duration timeout;
  model::Time now{};
  model::Time end = now + timeout;
  std::uint64_t term = 1;
  EtcdLeaseObserver observer{};
};

TEST(EtcdLeaseObserver, AnEtcdLeaseThatIsRenewedIsRecognisedAtEveryTimeout) {
  for (const model::Duration timeout : {2s, 10s, 600s}) {
    ObservedEtcdLease etcd_lease{timeout};
    while (etcd_lease.now < model::Time(timeout + 3s)) {
      etcd_lease.renew();
      etcd_lease.pass(timeout / 6);
    }
    EXPECT_TRUE(etcd_lease.observer.is_renewed()) << timeout.count();
  }
}

TEST(EtcdLeaseObserver, ElectionsAndALateExpiryAreNoRenewals) {
  ObservedEtcdLease etcd_lease{10s};
  for (int elections = 0; elections < 20; ++elections) {
    etcd_lease.pass(8s);
    EXPECT_FALSE(etcd_lease.observer.is_renewed());
    etcd_lease.elect(30s);
  }
  etcd_lease.pass(5min);
  EXPECT_FALSE(etcd_lease.observer.is_renewed());
}

TEST(EtcdLeaseObserver, AnElectionWhoseTermIsSeenBeforeItsExtensionIsNoRenewal) {
  ObservedEtcdLease etcd_lease{10s};
  ++etcd_lease.term;
  etcd_lease.pass(5s);
  etcd_lease.answer(std::chrono::seconds(9'223'372'036));
  etcd_lease.renew();
  etcd_lease.pass(5s);
  etcd_lease.answer(std::chrono::seconds(9'223'372'036));
  EXPECT_FALSE(etcd_lease.observer.is_renewed());
}

}  // namespace
}  // namespace fairlane::cluster
