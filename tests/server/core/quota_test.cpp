// Requests that are larger than their client's quota, and what a client owes for them.
#include <gtest/gtest.h>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using model::Reason;

class Quotas : public ::testing::TestWithParam<model::Storage> {
 protected:
  std::uint64_t stored() { return scenario_.queue.totals().backlog_messages; }
  void pass_to(model::Duration time) {
    while (scenario_.now.steady < model::Time(time))
      scenario_.pass(std::min(scenario_.queue.next_deadline(), model::Time(time)) - scenario_.now.steady);
  }
  // Three batches of a hundred.
  Publisher& send_numbered_request() {
    core::Publication publication;
    for (const char* source : {"a", "b", "a"})
      publication.add(source, make_run(std::vector<std::string>(100, "m")));
    publication.producer_id = "p";
    publication.sequence = 1;
    Publisher& stream = scenario_.stream("c");
    scenario_.queue.publish(stream, std::move(publication), scenario_.now);
    scenario_.advance();
    return stream;
  }

  Scenario scenario_{{.storage = GetParam(), .default_quota = {.messages_per_second = 20}}};
};

TEST_P(Quotas, AStreamGoesAtTheRateHoweverLongItWasIdle) {
  pass_to(1h);
  Publisher& stream = scenario_.stream("c");
  scenario_.send(stream, "s", 20'000);
  EXPECT_EQ(stored(), 20);
  pass_to(1h + 10s);
  EXPECT_EQ(stored(), 220);
  EXPECT_EQ(stream.confirmed, 0);
  pass_to(1h + 999s);
  EXPECT_EQ(stored(), 20'000);
  EXPECT_EQ(stream.confirmed, 1);
}

TEST_P(Quotas, ASmallRequestOfAnotherStreamTakesTurnsWithTheParts) {
  scenario_.send(scenario_.stream("c"), "s", 20'000);
  Publisher& other = scenario_.stream("c");
  scenario_.send(other, "t", 1);
  pass_to(200ms);
  EXPECT_EQ(other.confirmed, 1);
}

TEST_P(Quotas, ARequestThatIsSentAgainWhileItsFirstStreamLivesIsStoredOnce) {
  const Publisher& first = send_numbered_request();
  pass_to(3s);
  const Publisher& second = send_numbered_request();
  pass_to(15s);
  EXPECT_EQ(first.confirmed + second.confirmed, 2);
  EXPECT_EQ(stored(), 300);
  EXPECT_EQ(send_numbered_request().duplicates, 1);
}

TEST_P(Quotas, ARefusalInTheMiddleOfARequestSaysThatAPartIsStored) {
  const Publisher& stream = send_numbered_request();
  scenario_.change([](model::QueueConfig& config) { config.default_quota.backlog_bytes = 1; });
  EXPECT_EQ(stream.refusal, Reason::partly_stored);
}

TEST_P(Quotas, TheTimeToRetryIsExactAndCountsPausedStreams) {
  const auto retry_after = [&] {
    Publisher& call = scenario_.publishers.emplace_back("c", Publisher::WhenFull::refuse);
    scenario_.send(call, "s", 10);
    return call.retry_after;
  };
  scenario_.send(scenario_.stream("c"), "s", 100);
  EXPECT_EQ(retry_after(), 4500ms);
  pass_to(4499ms);
  EXPECT_EQ(retry_after(), 1ms);
  pass_to(4500ms);
  EXPECT_EQ(retry_after(), std::nullopt);
  EXPECT_EQ(stored(), 110);
}

TEST_P(Quotas, AUnaryRequestMayOweAMinuteAtMostAndAPurgeForgivesThat) {
  EXPECT_EQ(scenario_.publish("c", "s", 1201), Reason::request_too_large);
  EXPECT_EQ(scenario_.publish("c", "s", 1200), std::nullopt);
  pass_to(10s);
  EXPECT_EQ(scenario_.publish("c", "s", 1), Reason::rate_exceeded);
  scenario_.queue.purge({}, scenario_.now);
  pass_to(10s + 50ms);
  EXPECT_EQ(scenario_.publish("c", "s", 1), std::nullopt);
  EXPECT_EQ(scenario_.publish("c", "s", 1), Reason::rate_exceeded);
}

TEST_P(Quotas, NeitherBeingForgottenNorANewQuotaBuysAnotherBurst) {
  core::Limits limits = roomy_limits;
  limits.client_idle_timeout = 1ms;
  limits.max_clients = 2;
  Scenario scenario({.storage = GetParam(), .default_quota = {.messages_per_second = 20}}, limits);
  Worker& worker = scenario.join(100);
  scenario.publish("c", "s", 20);
  while (!worker.held.empty()) scenario.work(worker);
  scenario.pass(10ms);
  EXPECT_EQ(scenario.publish("newcomer", "s", 1), Reason::too_many_clients);
  scenario.change([](model::QueueConfig& config) { config.quotas["c"].messages_per_second = 19; });
  EXPECT_EQ(scenario.publish("c", "s", 1), Reason::rate_exceeded);
  scenario.pass(1s);
  EXPECT_EQ(scenario.publish("newcomer", "s", 1), std::nullopt);
}

INSTANTIATE_TEST_SUITE_P(Storages, Quotas,
                         ::testing::Values(model::Storage::memory, model::Storage::durable));

}  // namespace
}  // namespace fairlane::testing
