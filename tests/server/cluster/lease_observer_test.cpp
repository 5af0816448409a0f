#include "server/cluster/member/lease_observer.hpp"

#include <gtest/gtest.h>

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

// A lease in etcd, which is asked for its time left ten times a second.
struct ObservedLease {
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
  LeaseObserver observer{};
};

TEST(LeaseObserver, ALeaseThatIsRenewedIsRecognisedAtEveryTimeout) {
  for (const model::Duration timeout : {2s, 10s, 600s}) {
    ObservedLease lease{timeout};
    while (lease.now < model::Time(timeout + 3s)) {
      lease.renew();
      lease.pass(timeout / 6);
    }
    EXPECT_TRUE(lease.observer.is_renewed()) << timeout.count();
  }
}

TEST(LeaseObserver, ElectionsAndALateExpiryAreNoRenewals) {
  ObservedLease lease{10s};
  for (int elections = 0; elections < 20; ++elections) {
    lease.pass(8s);
    EXPECT_FALSE(lease.observer.is_renewed());
    lease.elect(30s);
  }
  lease.pass(5min);
  EXPECT_FALSE(lease.observer.is_renewed());
}

TEST(LeaseObserver, AnElectionWhoseTermIsSeenBeforeItsExtensionIsNoRenewal) {
  ObservedLease lease{10s};
  ++lease.term;
  lease.pass(5s);
  lease.answer(std::chrono::seconds(9'223'372'036));
  lease.renew();
  lease.pass(5s);
  lease.answer(std::chrono::seconds(9'223'372'036));
  EXPECT_FALSE(lease.observer.is_renewed());
}

}  // namespace
}  // namespace fairlane::cluster
