// The test plays gRPC's part on real loopback sockets: it reads from them and closes them.
#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <list>

#include <gtest/gtest.h>

#include "server/frontend/grpc/calls/caller.hpp"

namespace fairlane::frontend {

using namespace model;
using namespace net;
namespace {

using model::Purpose;

constexpr std::uint64_t mib = 1 << 20;
constexpr std::uint64_t large_process = 1ULL << 40;

struct Link {
  Link(Connections& connections, const std::string& host, int number) {
    sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    auto* generic = reinterpret_cast<sockaddr*>(&address);
    socklen_t size = sizeof address;
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    EXPECT_TRUE(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
                getsockname(listener, generic, &size) == 0 && connect(client, generic, size) == 0);
    server = accept(listener, nullptr, nullptr);
    close(listener);
    const std::string name = host + ":" + std::to_string(number);
    connections.add(server, host, name);
    connection = connections.find(name);
  }
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() {
    close(client);
    close(server);
  }

  void transfer(std::uint64_t bytes) const {
    std::string piece(16 << 10, 'x');
    for (; bytes > 0; bytes -= piece.size()) {
      ASSERT_EQ(send(client, piece.data(), piece.size(), 0), piece.size());
      ASSERT_EQ(recv(server, piece.data(), piece.size(), MSG_WAITALL), piece.size());
    }
  }
  bool cut() const { return send(server, "x", 1, MSG_NOSIGNAL) < 0; }

  int client = socket(AF_INET, SOCK_STREAM, 0);
  int server = -1;
  ConnectionRef connection;
};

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
  const Link& adopted = dial_as("a");
  const Link& oldest = dial();
  const Link& newer = dial();
  dial();
  EXPECT_TRUE(oldest.cut());
  EXPECT_FALSE(lone.cut() || adopted.cut() || newer.cut());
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
      << "a publisher keeps no reserved place";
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
  EXPECT_TRUE(connections_.sweep(now_, large_process));
  EXPECT_EQ(fleet.connection->closing(), nullptr);

  call(fleet, "fleet", Purpose::consume, mib);
  EXPECT_TRUE(connections_.sweep(now_, large_process));
  EXPECT_NE(fleet.connection->closing(), nullptr) << "consumers now hold more than publishers";
}

TEST_F(Links, ASharedConnectionLosesOnlyTheCallsThatHoldTooMuch) {
  const Link& shared = dial();
  const auto quiet = call(shared, "quiet", Purpose::publish, mib / 2);
  const auto consuming = call(shared, "hog", Purpose::consume, mib / 2);
  const auto publishing = call(shared, "hog", Purpose::publish, 4 * mib);
  EXPECT_TRUE(connections_.sweep(now_, large_process));
  EXPECT_NE(publishing->ending(), nullptr);
  connections_.sweep(now_, large_process);
  EXPECT_FALSE(quiet->ending() || consuming->ending() || shared.connection->closing());

  shared.transfer(5 * mib);
  EXPECT_TRUE(connections_.sweep(now_, large_process));
  EXPECT_NE(shared.connection->closing(), nullptr) << "nothing else frees what no call accounts for";
}

TEST_F(Links, ADescriptorThatHasBeenReusedIsLeftAlone) {
  const WatchedSocket watched(dial().server);
  links_.clear();
  const Link& later = dial();
  ASSERT_EQ(later.server, watched.descriptor());
  EXPECT_FALSE(watched.disconnect());
  EXPECT_FALSE(later.cut());
}

TEST_F(Links, BytesThatReachNoCallCloseTheHeaviestConnectionOfTheHeaviestClient) {
  connections_.sweep(now_, large_process);
  const Link& busy = dial_as("busy");
  busy.transfer(8 * mib);
  busy.connection->note_read(8 * mib);
  const Link& largest = dial_as("single");
  largest.transfer(2 * mib);
  const Link& light = dial_as("hog");
  light.connection->hold(mib);
  EXPECT_FALSE(connections_.sweep(now_, large_process));
  EXPECT_EQ(connections_.transit_bytes(), 3 * mib);

  const Link& heavy = dial_as("hog");
  heavy.transfer(3 * mib / 2);
  EXPECT_FALSE(connections_.sweep(now_, /*resident_bytes=*/mib));
  EXPECT_TRUE(connections_.sweep(now_, large_process));
  EXPECT_NE(heavy.connection->closing(), nullptr);
  connections_.disconnect_due(now_, mib);
  EXPECT_FALSE(heavy.cut());
  connections_.disconnect_due(now_ + std::chrono::seconds(1), mib);
  EXPECT_TRUE(heavy.cut());
  EXPECT_FALSE(busy.cut() || largest.cut() || light.cut());
}

TEST_F(Links, TheCallerIsTheHeaderOrElseTheAddressWithoutItsPort) {
  const auto caller = [&](const char* peer, std::optional<std::string_view> header = std::nullopt) {
    return identify({peer, header}, *access::Policy::open(), connections_);
  };
  EXPECT_EQ(caller("ipv4:127.0.0.1:5000").client, "127.0.0.1");
  EXPECT_EQ(caller("ipv4:127.0.0.1:5000", "named").client, "named");
  EXPECT_EQ(caller("ipv6:%5B::1%5D:5000").client, "::1");
  EXPECT_EQ(caller("ipv6:%5B::1%5D:5000").default_source, "conn:[::1]:5000");
}

}  // namespace
}  // namespace fairlane::frontend
