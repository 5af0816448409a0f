#include "server/cluster/records/registry.hpp"

#include <gtest/gtest.h>

#include <future>

#include <fmt/core.h>

#include "server/cluster/etcd/listing.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::size_t large_value = 1400 << 10;

// Answers as etcd does to the reading of a range, and hands a watch to the test.
class FakeEtcd final : public Dialer {
 public:
  absl::Status call(const Call& call) override {
    if (call.path.ends_with("/Watch")) return watch(call);
    v1::EtcdRange range;
    range.ParseFromString(call.request);
    v1::EtcdEntries page;
    page.mutable_header()->set_revision(1);
    auto next = value_sizes.lower_bound(range.key());
    std::size_t bytes = 0;
    for (; next != value_sizes.end() && page.entries_size() < range.limit(); ++next) {
      if ((bytes += next->second) > max_response) return absl::DeadlineExceededError("Deadline Exceeded");
      v1::EtcdEntry& entry = *page.add_entries();
      entry.set_key(next->first);
      entry.mutable_value()->resize(next->second);
    }
    page.set_more(next != value_sizes.end());
    page_sizes.push_back(bytes);
    call.receive(page.SerializeAsString());
    return absl::OkStatus();
  }

  void add(std::size_t count, std::size_t size) {
    while (count-- != 0) value_sizes[fmt::format("{:08}", value_sizes.size())] = size;
  }

  std::size_t count_listed() {
    std::size_t count = 0;
    std::int64_t etcd_revision = 0;
    const auto visit = [&](const v1::EtcdEntry& entry) {
      EXPECT_EQ(entry.key(), fmt::format("{:08}", count++));
      return absl::OkStatus();
    };
    EXPECT_TRUE(list_range(client, {}, etcd_revision, visit).ok());
    return count;
  }

  std::map<std::string, std::size_t> value_sizes;
  std::size_t max_response = SIZE_MAX;
  std::vector<std::size_t> page_sizes;
  std::function<absl::Status(const Call&)> watch;
  const config::Settings settings{.etcd = {{"etcd", 2379}}};
  Etcd client{settings, *this, {}};
};

TEST(EtcdListing, PagesOfLargeValuesStaySmall) {
  FakeEtcd etcd;
  etcd.add(20, large_value);
  EXPECT_EQ(etcd.count_listed(), 20);
  EXPECT_LE(std::ranges::max(etcd.page_sizes), 2 * large_value);
}

TEST(EtcdListing, SmallValuesTakeFewPages) {
  FakeEtcd etcd;
  etcd.add(2000, 100);
  EXPECT_EQ(etcd.count_listed(), 2000);
  EXPECT_LE(etcd.page_sizes.size(), 25);
}

TEST(EtcdListing, APageThatIsTooLargeToArriveIsDivided) {
  FakeEtcd etcd;
  etcd.max_response = 2 * large_value;
  etcd.add(300, 100);
  etcd.add(10, large_value);
  etcd.add(300, 100);
  EXPECT_EQ(etcd.count_listed(), 610);
}

std::string member_joins(const std::string& key, bool fragment) {
  v1::EtcdEvents events;
  events.add_events()->mutable_entry()->set_key(key);
  events.set_fragment(fragment);
  return events.SerializeAsString();
}

TEST(Registry, AResponseThatTheWatchGetsInFragmentsIsShownWhole) {
  FakeEtcd etcd;
  Registry registry(etcd.settings, etcd.client, std::make_shared<Map>(), "");
  std::promise<void> done;
  etcd.watch = [&](const Dialer::Call& call) {
    v1::EtcdWatch request;
    EXPECT_TRUE(request.ParseFromString(call.request) && request.create().fragment());
    call.receive(member_joins(registry.key("brokers/a"), true));
    EXPECT_TRUE(registry.map()->members.empty());
    call.receive(member_joins(registry.key("brokers/b"), false));
    EXPECT_EQ(registry.map()->members.size(), 2);
    etcd.client.set_stopped(true);
    done.set_value();
    return absl::OkStatus();
  };
  registry.start([] {});
  done.get_future().wait();
  registry.stop();
}

TEST(Registry, AWatchThatEtcdCancelsIsAFaultWithItsReason) {
  FakeEtcd etcd;
  Registry registry(etcd.settings, etcd.client, std::make_shared<Map>(), "");
  etcd.watch = [&](const Dialer::Call& call) {
    v1::EtcdEvents events;
    events.set_canceled(true);
    events.set_cancel_reason("etcdserver: permission denied");
    call.receive(events.SerializeAsString());
    return absl::CancelledError();
  };
  registry.start([] {});
  std::string fault;
  for (const model::Time end = Clock::now() + std::chrono::seconds(30);
       fault.empty() && Clock::now() < end;) {
    std::this_thread::yield();
    fault = registry.fault();
  }
  EXPECT_NE(fault.find("permission denied"), std::string::npos) << fault;
}

}  // namespace
}  // namespace fairlane::cluster
