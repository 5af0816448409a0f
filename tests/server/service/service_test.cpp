// The operations as a front end calls them. No test here knows of gRPC or of any other protocol.
#include <filesystem>
#include <list>
#include <set>

#include "common/fields.hpp"
#include "server/model/partition_names.hpp"
#include "server/runtime/encoding/publication.hpp"
#include "server/runtime/shard.hpp"
#include "server/service/admin/backlog.hpp"
#include "server/service/admin/listings.hpp"
#include "server/service/admin/queues.hpp"
#include "server/service/consume/consume_stream.hpp"
#include "server/service/consume/pull.hpp"
#include "server/service/publish/publish.hpp"
#include "server/service/publish/publish_stream.hpp"
#include "server/service/routing.hpp"
#include "tests/common/scratch_directory.hpp"
#include "tests/server/core/support.hpp"
#include "tests/server/service/test_broker.hpp"

namespace fairlane::service {
namespace {

using namespace std::chrono_literals;
using testing::TestBroker;

constexpr std::uint32_t partitions = 4;

// A source of the client "shop" in that partition.
std::string source_in(std::uint32_t partition) {
  for (int number = 0;; ++number) {
    if (std::string source = std::to_string(number); partition_of("shop", source, partitions) == partition)
      return source;
  }
}

PublishRequestRef request_for(const std::string& queue, const std::vector<std::string>& sources,
                              const std::string& payload = "x") {
  core::Publication publication;
  for (const std::string& source : sources) publication.add(source, testing::make_run({payload}));
  return runtime::to_request(queue, std::move(publication));
}

std::vector<std::string> one_source_in_each() {
  return {source_in(0), source_in(1), source_in(2), source_in(3)};
}

void wait_until(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + 60s;
  for (; !condition(); std::this_thread::yield()) ASSERT_LT(std::chrono::steady_clock::now(), deadline);
}

// One call. Destroying it closes its context.
class TestCall {
 public:
  explicit TestCall(Worker& worker, const access::Policy& policy = *access::Policy::open())
      : context(std::make_shared<Context>(worker, Caller{"shop", "conn:test", {access::digest_of("shop")}})) {
    EXPECT_FALSE(context->rights.review(policy));
  }
  ~TestCall() {
    run([this] { context->close(); });
  }

  void run(const std::function<void()>& task) const {
    const auto ran = std::make_shared<std::promise<void>>();
    context->worker.loop->post([&, ran] {
      task();
      ran->set_value();
    });
    ran->get_future().wait();
  }

  // Starts operation(context, arguments..., done).
  template <class T, class Operation, class... Arguments>
  std::future<Result<T>> start(Operation operation, const Arguments&... arguments) {
    const auto answer = std::make_shared<std::promise<Result<T>>>();
    run([&] {
      operation(context, arguments..., [answer](Result<T> result) { answer->set_value(std::move(result)); });
    });
    return answer->get_future();
  }

  const ContextRef context;
};

class Services : public ::testing::Test {
 protected:
  template <class T, class Operation, class... Arguments>
  Result<T> call(Operation operation, const Arguments&... arguments) {
    TestCall one(*test_->workers[calls_++ % 2]);
    return one.start<T>(operation, arguments...).get();
  }

  template <class T, class Operation, class... Arguments>
  T ok(Operation operation, const Arguments&... arguments) {
    Result<T> result = call<T>(operation, arguments...);
    EXPECT_TRUE(result.ok()) << result.refusal().message;
    return result.ok() ? std::move(*result) : T();
  }

  void create(QueuePatch patch = {"q"}) {
    patch.partitions = partitions;
    ok<QueueDescription>(create_queue, patch);
  }
  void fill(const std::vector<std::string>& sources) {
    ok<PublishTotals>(publish, request_for("q", sources));
  }
  QueueTotals totals(const std::string& queue = "q") {
    return ok<QueueDescription>(get_queue, queue, Detail::totals).stats.totals;
  }

  // Runs `meanwhile` while no broker has the data directory.
  void restart(const std::function<void()>& meanwhile) {
    test_.reset();
    meanwhile();
    test_.emplace(settings_, shards_);
  }

  ScratchDirectory data_;
  const std::filesystem::path directory_ = data_.path();
  const config::Settings settings_{.data_dir = data_.path(), .pin = false, .disk_threads = 2};
  const std::vector<runtime::Place> shards_{
      {.numa_node = 0}, {.numa_node = 0}, {.numa_node = 1}, {.numa_node = 1}};
  std::optional<TestBroker> test_{std::in_place, settings_, shards_};
  std::atomic<std::size_t> calls_{0};
};

TEST_F(Services, PartitionsSpreadOverShardsAndNodesEvenIfOneIsIdle) {
  for (const char* name : {"a", "b", "c"}) ASSERT_FALSE(test_->create({name}));
  create();
  ASSERT_FALSE(test_->create({.name = "pair", .partitions = 2}));
  std::set<std::size_t> shards;
  for (std::uint32_t number = 0; number < partitions; ++number)
    shards.insert(test_->broker.find("q@" + std::to_string(number))->shard.index());
  EXPECT_EQ(shards.size(), partitions);
  EXPECT_NE(test_->broker.find("pair@0")->shard.place().numa_node,
            test_->broker.find("pair@1")->shard.place().numa_node);
}

// It acks each batch that it gets.
struct Acker final : ConsumeListener {
  Flow deliver(const Delivery& delivery) override {
    EXPECT_EQ(delivery.first_id.value / ids_per_partition,
              partition_of(delivery.client, delivery.source, partitions));
    std::string joined;
    wire::for_each_entry(delivery.messages.flat(joined), 15, [&](std::string_view message) {
      EXPECT_EQ(wire::Fields(message).bytes(1), std::to_string(next[std::string(delivery.source)]++));
    });
    acks.push_back({delivery.first_tag, delivery.count()});
    return Flow::open;
  }
  void notify(const Notice& notice) override {
    EXPECT_TRUE(std::holds_alternative<notice::Subscribed>(notice));
  }
  void flush() override {
    if (!acks.empty()) ack(std::exchange(acks, {}));
  }

  std::map<std::string, int> next;
  std::vector<TagRange> acks;
  std::function<void(std::vector<TagRange>)> ack;
};

TEST_F(Services, AStreamOverPartitionsKeepsTheOrderOfEachSource) {
  constexpr int requests = 300;
  create();
  const auto acker = std::make_shared<Acker>();
  TestCall consumer(*test_->workers[0]);
  const auto consuming = std::make_shared<ConsumeStream>(consumer.context, acker, [](const Outcome&) {});
  acker->ack = consumer.context->on_loop(
      [stream = consuming.get()](std::vector<TagRange> acks) { stream->settle({std::move(acks)}); });
  consumer.run([&] { consuming->start("q", {.max_in_flight = 7}, {}); });

  TestCall producer(*test_->workers[1]);
  std::shared_ptr<PublishStream> stream;
  producer.run([&] { stream = PublishStream::open(producer.context, [] {}); });
  for (int i = 0; i < requests; ++i) {
    wait_until([&] { return stream->state().has_room; });
    producer.run([&] { stream->send(request_for("q", one_source_in_each(), std::to_string(i))); });
  }
  producer.run([&] { stream->finish(std::nullopt); });
  wait_until([&] { return stream->state().outcome.has_value(); });
  EXPECT_EQ(stream->state().confirmed.messages, requests * partitions);
  wait_until([&] { return totals().backlog_messages == 0; });
  consumer.run([&] {
    EXPECT_EQ(std::ranges::count(acker->next, requests, [](const auto& entry) { return entry.second; }),
              partitions);
  });
}

TEST_F(Services, OneMessageWakesOneWaitingPullAndNothingPolls) {
  create();
  std::list<TestCall> calls;
  std::list<std::future<Result<Pulled>>> answers;
  for (std::uint32_t i = 0; i < partitions; ++i)
    answers.push_back(calls.emplace_back(*test_->workers[0])
                          .start<Pulled>(pull, PullRequest{"q", {.max_in_flight = 1}, 10min}));
  // Each has one timer, for the end of its wait.
  const std::atomic<std::uint64_t>& timers = test_->loops[0]->timers_started;
  wait_until([&] { return timers == partitions; });

  const auto is_answered = [](const auto& answer) {
    return answer.wait_for(0s) == std::future_status::ready;
  };
  for (std::uint32_t partition = 0; partition < partitions; ++partition) {
    fill({source_in(partition)});
    wait_until([&] { return std::ranges::any_of(answers, is_answered); });
    const auto woken = std::ranges::find_if(answers, is_answered);
    const Result<Pulled> pulled = woken->get();
    answers.erase(woken);
    ASSERT_EQ(pulled->deliveries.size(), 1);
    const Delivery delivery = pulled->deliveries.front().view();
    EXPECT_EQ(delivery.first_id.value, partition * ids_per_partition + 1);
    EXPECT_FALSE(delivery.redelivered);
    EXPECT_EQ(ok<Settled>(settle, SettleRequest{"q", pulled->receipt, {{{delivery.first_tag, 1}}}}).acked, 1);
  }
  EXPECT_EQ(timers, partitions);
  wait_until([&] { return totals().consumers == 0; });
}

TEST_F(Services, AWaitingPullEndsWithItsWaitItsCallerOrItsQueue) {
  create();
  EXPECT_TRUE(ok<Pulled>(pull, PullRequest{"q", {}, 20ms}).deliveries.empty());
  const std::atomic<std::uint64_t>& timers = test_->loops[1]->timers_started;
  const std::uint64_t before = timers;
  std::optional<TestCall> leaving(std::in_place, *test_->workers[1]);
  TestCall staying(*test_->workers[1]);
  leaving->start<Pulled>(pull, PullRequest{"q", {}, 10min});
  auto answer = staying.start<Pulled>(pull, PullRequest{"q", {}, 10min});
  wait_until([&] { return timers == before + 2; });
  leaving.reset();
  ok<Nothing>(delete_queue, std::string("q"));
  EXPECT_EQ(answer.get().refusal().reason, Reason::unknown_queue);
}

TEST_F(Services, AdministrationCoversEveryPartition) {
  create();
  for (int round = 0; round < 3; ++round) fill(one_source_in_each());
  EXPECT_EQ(totals().backlog_messages, 12);
  const std::string queue = "q";
  const auto peeked =
      ok<std::vector<OwnedDelivery>>(peek, queue, PeekRequest{{}, {ids_per_partition + 2}, 2});
  ASSERT_EQ(peeked.size(), 2);
  EXPECT_EQ(peeked[0].view().first_id.value, ids_per_partition + 3);
  EXPECT_EQ(peeked[1].view().first_id.value, 2 * ids_per_partition + 1);

  const auto first = ok<Listed<SourceInfo>>(list_sources, queue, Scope(), std::nullopt, PageQuery{3});
  const auto second =
      ok<Listed<SourceInfo>>(list_sources, queue, Scope(), std::nullopt, PageQuery{3, first.next_page_token});
  EXPECT_EQ(first.entries.size() + second.entries.size(), partitions);
  EXPECT_LT(first.entries.back().name, second.entries.at(0).name);
  EXPECT_EQ(second.next_page_token, "");
  EXPECT_EQ(ok<Listed<ClientInfo>>(list_clients, queue, Scope(), PageQuery()).entries.at(0).backlog, 12);

  EXPECT_EQ(ok<std::uint64_t>(purge, queue, Scope{"", "shop", source_in(2)}), 3);
  EXPECT_EQ(ok<std::uint64_t>(purge, queue, Scope()), 9);
}

TEST_F(Services, ARefusedCallerCreatesNothingAndARevokedOneMayDoNoMore) {
  access::Policy policy;
  auto grant = std::make_shared<access::Grant>(access::Grant{"shop"});
  grant->patterns[static_cast<std::size_t>(Right::publish)] = {"own"};
  ASSERT_TRUE(policy.add_token(access::digest_of("shop"), grant));
  TestCall caller(*test_->workers[0], policy);
  const auto publish_to = [&](const std::string& queue) {
    return caller.start<PublishTotals>(publish, request_for(queue, {"s"})).get();
  };
  EXPECT_EQ(publish_to("other").refusal().reason, Reason::permission_denied);
  EXPECT_EQ(test_->catalog.find("other"), nullptr);
  EXPECT_TRUE(publish_to("own").ok());
  EXPECT_EQ(caller.context->rights.review(access::Policy()).value().reason, Reason::unauthenticated);
  EXPECT_EQ(publish_to("own").refusal().reason, Reason::unauthenticated);
}

TEST_F(Services, TwoUpdatesAtOnceCannotMakeACycleOfDeadLetters) {
  for (int round = 0; round < 10; ++round) {
    const std::string one = "one" + std::to_string(round);
    const std::string other = "other" + std::to_string(round);
    for (const std::string& name : {one, other}) ASSERT_FALSE(test_->create({name}));
    TestCall first(*test_->workers[0]);
    TestCall second(*test_->workers[1]);
    auto there = first.start<QueueDescription>(
        update_queue, QueuePatch{.name = one, .max_attempts = 1, .dead_letter_queue = other});
    auto back = second.start<QueueDescription>(
        update_queue, QueuePatch{.name = other, .max_attempts = 1, .dead_letter_queue = one});
    EXPECT_NE(there.get().ok(), back.get().ok());
  }
}

TEST_F(Services, ARestartCompletesAnUpdateThatReachedOnlyTheFirstPartition) {
  create();
  fill(one_source_in_each());
  QueueConfig changed = *test_->broker.find("q@0")->config();
  changed.max_bytes = 12345;
  const auto stored = std::make_shared<std::promise<Outcome>>();
  test_->broker.reconfigure(test_->broker.find("q@0"), changed,
                            [stored](Outcome failure) { stored->set_value(std::move(failure)); });
  ASSERT_FALSE(stored->get_future().get());
  restart([] {});
  for (const runtime::QueueRef& partition : test_->broker.list())
    EXPECT_EQ(partition->config()->max_bytes, 12345) << partition->name;
  EXPECT_EQ(totals().backlog_messages, partitions);
}

TEST_F(Services, APartitionThatWasNeverStoredStartsEmptyAndOneThatIsLostRefuses) {
  create();
  fill({source_in(0), source_in(3)});
  restart([&] {
    EXPECT_GT(std::filesystem::remove_all(directory_ / "queues/q@1"), 0);
    EXPECT_TRUE(std::filesystem::remove(directory_ / "catalog/q@1.def"));
  });
  fill({source_in(1)});
  EXPECT_EQ(totals().backlog_messages, 3);

  restart([&] { std::filesystem::remove_all(directory_ / "queues/q@0"); });
  EXPECT_EQ(call<QueueDescription>(get_queue, std::string("q"), Detail::totals).refusal().reason,
            Reason::queue_damaged);
  ok<Nothing>(delete_queue, std::string("q"));
  EXPECT_TRUE(std::filesystem::is_empty(directory_ / "queues"));
}

TEST_F(Services, AQueueCanBeCreatedAgainWhileItsPartitionsAreBeingRemoved) {
  for (int round = 0; round < 5; ++round) {
    create();
    fill(one_source_in_each());
    TestCall deleting(*test_->workers[0]);
    auto deleted = deleting.start<Nothing>(delete_queue, std::string("q"));
    wait_until([&] { return !test_->catalog.find("q"); });
    fill({"s"});
    EXPECT_TRUE(deleted.get().ok());
    EXPECT_EQ(totals().backlog_messages, 1);
    ok<Nothing>(delete_queue, std::string("q"));
  }
}

using ServicesDeathTest = Services;

TEST_F(ServicesDeathTest, AnOperationOrAShardUsedFromAnotherThreadStopsTheBroker) {
  ::testing::FLAGS_gtest_death_test_style = "threadsafe";
  ASSERT_FALSE(test_->create({"q"}));
  const TestCall call(*test_->workers[0]);
  EXPECT_DEATH(get_queue(call.context, "q", Detail::totals, nullptr), "invariant broken");
  const runtime::QueueRef queue = test_->broker.find("q");
  EXPECT_DEATH(queue->shard.open(queue), "invariant broken");
}

}  // namespace
}  // namespace fairlane::service
