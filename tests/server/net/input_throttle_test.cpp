#include "server/net/input_throttle.hpp"

#include <poll.h>

#include <future>
#include <mutex>

#include <gtest/gtest.h>

#include "server/net/connection_monitor.hpp"
#include "tests/server/net/link.hpp"

namespace fairlane::net {
namespace {

using namespace std::chrono_literals;

// Sends one byte, and returns whether the server can read it in time. On loopback it normally can at once.
bool gets_through(const Link& link, std::chrono::milliseconds time) {
  char byte = 'x';
  EXPECT_EQ(send(link.client, &byte, 1, 0), 1);
  pollfd input{.fd = link.server, .events = POLLIN};
  return poll(&input, 1, static_cast<int>(time.count())) == 1 && recv(link.server, &byte, 1, 0) == 1;
}

bool flows(const Link& link) { return gets_through(link, 30s); }
bool stalled(const Link& link) { return !gets_through(link, 50ms); }

// Traffic that reaches a call.
void publish(const Link& link, std::uint64_t bytes) {
  link.connection->note_read(bytes);
  link.transfer(bytes);
}

class Throttling : public ::testing::Test {
 protected:
  config::Settings settings_{.max_transit_memory = 8 * mib};
  runtime::SharedBudget budget_{mib, 0};
  Connections connections_{settings_, budget_};
  InputThrottle throttle_{connections_};
  const Link flooding_{connections_, "host", 1};
  const Link other_{connections_, "host", 2};

  void SetUp() override {
    for (const Link* link : {&flooding_, &other_}) {
      throttle_.add(link->connection);
      connections_.enter(*link->connection, "client", model::Purpose::publish);
      link->connection->note_call(+1);
    }
  }

  bool measure() { return connections_.measure(std::chrono::steady_clock::now(), large_process); }
};

TEST_F(Throttling, AFloodStallsItsOwnConnectionAndNoOtherUntilTheNextMeasurement) {
  flooding_.transfer(5 * mib);
  publish(other_, 20 * mib);
  other_.transfer(mib);
  throttle_.check(large_process);
  EXPECT_TRUE(stalled(flooding_));
  EXPECT_TRUE(flows(other_));

  publish(other_, 20 * mib);
  throttle_.check(large_process);
  EXPECT_TRUE(stalled(flooding_));
  EXPECT_TRUE(flows(other_));

  EXPECT_FALSE(measure());
  throttle_.check(large_process);
  EXPECT_FALSE(throttle_.any_paused());
  EXPECT_TRUE(flows(flooding_));
}

TEST_F(Throttling, NothingIsPausedWhileTheProcessHasRoom) {
  flooding_.transfer(5 * mib);
  throttle_.check(connections_.max_total_bytes());
  EXPECT_TRUE(flows(flooding_));
  throttle_.check(connections_.ceiling_bytes() - 6 * mib);
  EXPECT_TRUE(flows(flooding_));
  throttle_.check(connections_.ceiling_bytes());
  EXPECT_TRUE(stalled(flooding_));
  throttle_.check(connections_.max_total_bytes());
  EXPECT_TRUE(flows(flooding_));
}

TEST_F(Throttling, AConnectionThatIsClosingStaysPaused) {
  flooding_.transfer(9 * mib);
  throttle_.check(large_process);
  EXPECT_TRUE(measure());
  throttle_.check(large_process);
  EXPECT_TRUE(stalled(flooding_));
}

TEST_F(Throttling, TheFirstFloodAfterALongQuietCountsInFull) {
  flooding_.transfer(9 * mib);
  EXPECT_TRUE(connections_.measure(std::chrono::steady_clock::now() + 240h, large_process));
}

TEST_F(Throttling, AFloodThatCannotBePausedIsDisconnectedOnceItExceedsTheWholeLimit) {
  const Link local(connections_);
  throttle_.add(local.connection);
  local.transfer(5 * mib);
  throttle_.check(large_process);
  publish(local, 20 * mib);
  throttle_.check(large_process);
  EXPECT_FALSE(local.disconnected());

  local.transfer(9 * mib);
  throttle_.check(large_process);
  EXPECT_TRUE(local.disconnected());
  EXPECT_EQ(budget_.hits(model::Limit::transit_memory), 1);
  EXPECT_TRUE(flows(other_));
}

TEST_F(Throttling, AFloodIsStoppedEvenWhileTheMeasuringThreadIsStuck) {
  const std::string ballast(2 * connections_.ceiling_bytes(), 'x');
  std::once_flag once;
  std::promise<void> stuck;
  std::promise<void> released;
  const Link first(connections_, "host", 3);
  first.connection->hold(9 * mib);
  ConnectionMonitor monitor(connections_, [&] {
    std::call_once(once, [&] {
      stuck.set_value();
      released.get_future().wait();
    });
  });
  for (const Link* link : {&flooding_, &other_}) monitor.add(link->connection);
  stuck.get_future().wait();

  std::string piece(piece_bytes, 'x');
  std::uint64_t received = 0;
  for (pollfd input{.fd = flooding_.server, .events = POLLIN}; received < 4096 * mib;) {
    send(flooding_.client, piece.data(), piece.size(), MSG_DONTWAIT);
    if (poll(&input, 1, 300) == 0) break;
    received += recv(flooding_.server, piece.data(), piece.size(), 0);
  }
  EXPECT_LT(received, 4096 * mib);
  publish(other_, 20 * mib);
  EXPECT_TRUE(flows(other_));
  EXPECT_TRUE(stalled(flooding_));
  EXPECT_EQ(ballast.find('y'), std::string::npos);
  released.set_value();
}

}  // namespace
}  // namespace fairlane::net
