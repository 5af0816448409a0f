#include "server/net/connections.hpp"

#include <climits>
#include <list>

#include <gtest/gtest.h>

#include "tests/server/net/link.hpp"

namespace fairlane::net {
namespace {

using namespace std::chrono_literals;
using model::Purpose;

class Links : public ::testing::Test {
 protected:
  Link& dial(const std::string& host = "host") { return links_.emplace_back(connections_, host, ++dialled_); }
  Link& dial_as(const std::string& client) {
    Link& link = dial();
    EXPECT_EQ(limit_met(link, client), std::nullopt);
    return link;
  }
  // For a call that ends at once.
  std::optional<model::Limit> limit_met(const Link& link, const std::string& client,
                                        Purpose purpose = Purpose::publish) {
    const auto use = connections_.enter(*link.connection, client, purpose);
    if (const auto* refusal = std::get_if<model::Refusal>(&use)) return refusal->limit;
    connections_.leave(*link.connection, *std::get<ConnectionUseRef>(use));
    return std::nullopt;
  }
  ConnectionUseRef call(const Link& link, const std::string& client, Purpose purpose, std::int64_t held = 0) {
    auto use = std::get<ConnectionUseRef>(connections_.enter(*link.connection, client, purpose));
    link.connection->hold(held);
    use->hold(held);
    return use;
  }

  config::Settings settings_{.max_transit_memory = 4 * mib,
                             .max_connections = 5,
                             .max_connections_per_client = 3,
                             .max_pending_connections = 3};
  runtime::SharedBudget budget_{64 * mib, 0};
  Connections connections_{settings_, budget_};
  std::list<Link> links_;
  int dialled_ = 0;
  model::Time now_ = std::chrono::steady_clock::now();
};

TEST_F(Links, TheOldestPendingOneOfTheHostWithMostGivesWay) {
  const Link& lone = dial("quiet");
  const Link& admitted = dial_as("a");
  const Link& oldest = dial();
  const Link& newer = dial();
  dial();
  EXPECT_TRUE(oldest.disconnected());
  EXPECT_FALSE(lone.disconnected() || admitted.disconnected() || newer.disconnected());
  EXPECT_EQ(budget_.hits(model::Limit::pending_connections), 1);
}

TEST_F(Links, AClientAtItsLimitLeavesRoomAndClosingGivesAllBack) {
  for (int i = 0; i < 3; ++i) dial_as("a");
  EXPECT_EQ(limit_met(dial(), "a"), model::Limit::connections_per_client);
  for (int i = 0; i < 2; ++i) dial_as("b");
  EXPECT_EQ(limit_met(dial(), "c"), model::Limit::connections);
  EXPECT_GT(budget_.calls, 0);
  links_.clear();
  EXPECT_EQ(connections_.count_open(), 0);
  EXPECT_EQ(budget_.calls, 0);
}

TEST_F(Links, ConsumersAndOperatorsPassPublishersUntilTheReserveIsUsedUp) {
  for (const char* client : {"a", "a", "b", "b", "c"}) dial_as(client);
  const Link& worker = dial();
  EXPECT_EQ(limit_met(worker, "d"), model::Limit::connections);
  EXPECT_EQ(limit_met(worker, "d", Purpose::consume), std::nullopt);
  EXPECT_EQ(limit_met(worker, "d"), std::nullopt) << "a worker may publish on its connection";
  EXPECT_EQ(limit_met(dial(), "d", Purpose::consume), model::Limit::connections);

  const Link& disguised = dial();
  for (const Link* link : {&disguised, &std::as_const(dial())})
    EXPECT_EQ(limit_met(*link, "e", Purpose::administer), std::nullopt);
  EXPECT_EQ(limit_met(dial(), "f", Purpose::administer), model::Limit::connections);
  EXPECT_EQ(limit_met(disguised, "e"), model::Limit::connections);
  EXPECT_EQ(limit_met(dial(), "f", Purpose::administer), std::nullopt)
      << "a publisher keeps no reserved slot";
}

TEST_F(Links, ASharedConnectionCountsAgainstThoseWhoUseItNow) {
  const Link& shared = dial_as("first");
  const auto second = call(shared, "second", Purpose::publish);
  EXPECT_EQ(budget_.account("first")->calls, 0);
  for (int i = 0; i < 3; ++i) dial_as("first");
  EXPECT_EQ(limit_met(shared, "first"), model::Limit::connections_per_client);

  const auto third = call(shared, "third", Purpose::publish);
  EXPECT_EQ(budget_.account("second")->calls + budget_.account("third")->calls, 0);
  connections_.leave(*shared.connection, *second);
  EXPECT_GT(budget_.account("third")->calls, 0);
  links_.clear();
  EXPECT_EQ(connections_.count_open(), 0);
  EXPECT_EQ(budget_.calls, 0);
}

TEST_F(Links, PublishersThatFillTheMemoryInTransitGiveWayToAHeavierConsumer) {
  const Link& fleet = dial();
  call(fleet, "fleet", Purpose::consume, 2 * mib);
  for (const char* client : {"a", "b", "c"}) call(dial(), client, Purpose::publish, mib);
  EXPECT_TRUE(connections_.measure(now_, large_process));
  EXPECT_EQ(fleet.connection->closing(), nullptr);

  call(fleet, "fleet", Purpose::consume, mib);
  EXPECT_TRUE(connections_.measure(now_, large_process));
  EXPECT_NE(fleet.connection->closing(), nullptr) << "consumers now hold more than publishers";
}

TEST_F(Links, ASharedConnectionLosesOnlyTheCallsThatHoldTooMuch) {
  const Link& shared = dial();
  const auto quiet = call(shared, "quiet", Purpose::publish, mib / 2);
  const auto consuming = call(shared, "hog", Purpose::consume, mib / 2);
  const auto publishing = call(shared, "hog", Purpose::publish, 4 * mib);
  EXPECT_TRUE(connections_.measure(now_, large_process));
  EXPECT_NE(publishing->ending(), nullptr);
  connections_.measure(now_, large_process);
  EXPECT_FALSE(quiet->ending() || consuming->ending() || shared.connection->closing());

  shared.transfer(5 * mib);
  EXPECT_TRUE(connections_.measure(now_, large_process));
  EXPECT_NE(shared.connection->closing(), nullptr) << "nothing else frees what no call accounts for";
}

TEST_F(Links, ADescriptorThatHasBeenReusedIsLeftAlone) {
  const WatchedSocket watched(dial().server);
  links_.clear();
  const Link& later = dial();
  ASSERT_EQ(later.server, watched.descriptor());
  EXPECT_FALSE(watched.disconnect());
  EXPECT_FALSE(later.disconnected());
}

TEST_F(Links, BytesThatReachNoCallCloseTheHeaviestConnectionOfTheHeaviestClient) {
  connections_.measure(now_, large_process);
  const Link& busy = dial_as("busy");
  busy.transfer(8 * mib);
  busy.connection->note_read(8 * mib);
  const Link& largest = dial_as("single");
  largest.transfer(2 * mib);
  const Link& light = dial_as("hog");
  light.connection->hold(mib);
  EXPECT_FALSE(connections_.measure(now_, large_process));
  EXPECT_EQ(connections_.transit_bytes(), 3 * mib);

  const Link& heavy = dial_as("hog");
  heavy.transfer(3 * mib / 2);
  EXPECT_FALSE(connections_.measure(now_, /*resident_bytes=*/mib));
  EXPECT_TRUE(connections_.measure(now_, large_process));
  EXPECT_NE(heavy.connection->closing(), nullptr);
  connections_.disconnect_due(now_, mib);
  EXPECT_FALSE(heavy.disconnected());
  connections_.disconnect_due(now_ + std::chrono::seconds(1), mib);
  EXPECT_TRUE(heavy.disconnected());
  EXPECT_FALSE(busy.disconnected() || largest.disconnected() || light.disconnected());
}

TEST_F(Links, AClosingConnectionLingersWhileItsClientSendsButNotForEver) {
  const Link& idle = dial_as("idle");
  const Link& pausing = dial_as("pausing");
  const Link& endless = dial_as("endless");
  const Link& flooding = dial();
  for (const Link* link : {&pausing, &endless, &flooding}) {
    link->connection->note_call(+1);
    link->transfer(piece_bytes);
  }
  connections_.close_all(model::shutting_down(), now_);
  connections_.disconnect_due(now_ + 100ms, mib);
  EXPECT_TRUE(idle.disconnected());
  EXPECT_FALSE(pausing.disconnected() || endless.disconnected() || flooding.disconnected());

  endless.transfer(piece_bytes);
  flooding.transfer(5 * mib);
  connections_.disconnect_due(now_ + 700ms, mib);
  EXPECT_TRUE(pausing.disconnected() && flooding.disconnected());
  EXPECT_FALSE(endless.disconnected());

  endless.transfer(piece_bytes);
  connections_.disconnect_due(now_ + 1s, mib);
  EXPECT_TRUE(endless.disconnected());
}

TEST_F(Links, NoConnectionLingersWhileTheProcessIsTooLarge) {
  const Link& link = dial_as("a");
  link.connection->note_call(+1);
  link.transfer(piece_bytes);
  connections_.close_all(model::shutting_down(), now_);
  connections_.disconnect_due(now_ + 100ms, large_process);
  EXPECT_TRUE(link.disconnected());
}

TEST_F(Links, ReadsFromAUnixSocketAreCountedAcrossAResetOfItsCounter) {
  const Link link(connections_);
  WatchedSocket watched(link.server);
  link.transfer(mib);
  ASSERT_EQ(send(link.client, "unread", 6, 0), 6);
  EXPECT_EQ(watched.update_bytes_read(0), mib);

  // This is the state after reading almost 2 GiB.
  const int offset = 1000;
  const std::uint64_t total = INT_MAX - offset;
  ASSERT_EQ(setsockopt(link.server, SOL_SOCKET, SO_PEEK_OFF, &offset, sizeof offset), 0);
  EXPECT_EQ(watched.update_bytes_read(mib), total);
  link.transfer(mib);
  EXPECT_EQ(watched.bytes_read(total), total);
  EXPECT_EQ(watched.update_bytes_read(total), total + mib);
  link.transfer(mib);
  EXPECT_EQ(watched.bytes_read(total + mib), total + 2 * mib);
}

}  // namespace
}  // namespace fairlane::net
