// Messages that crash or hang their workers run out of attempts, and no others lose one.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <random>
#include <set>

#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;

model::QueueConfig with_attempts(model::Ordering ordering, std::uint32_t attempts,
                                 model::Storage storage = model::Storage::memory) {
  return {.ordering = ordering, .storage = storage, .max_attempts = attempts, .dead_letter_queue = "dead"};
}

// Workers that handle their messages in order and ack several at a time. A guilty message takes the acks that
// are not yet sent with it.
class Fleet {
 public:
  enum class Harm : std::uint8_t { crash, hang };

  Fleet(Scenario& scenario, std::set<std::uint64_t> guilty, Harm harm, std::mt19937& random)
      : scenario_(scenario), guilty_(std::move(guilty)), harm_(harm), random_(random) {}

  void add_worker(std::uint32_t window) { slots_.push_back({&scenario_.join(window), window}); }

  void drain() {
    for (int step = 0; scenario_.queue.totals().backlog_messages != 0; ++step) {
      ASSERT_LT(step, 100'000) << "it is stuck";
      work(slots_[random_() % slots_.size()]);
      while (!scenario_.letters.empty()) {
        const core::Span span = scenario_.letters.front().span;
        for (std::uint64_t i = 0; i < span.count; ++i) dead.insert(span.first.value + i);
        scenario_.answer_letter(true);
      }
    }
  }

  std::set<std::uint64_t> dead;
  std::map<std::uint64_t, std::uint32_t> harms_by_id;

 private:
  struct Slot {
    Worker* worker;
    std::uint32_t window;
  };

  void work(Slot& slot) {
    Worker& worker = *slot.worker;
    const std::size_t batch = std::min<std::size_t>(1 + random_() % 40, worker.held.size());
    const auto end = worker.held.begin() + static_cast<std::ptrdiff_t>(batch);
    const auto harmful = std::find_if(worker.held.begin(), end, [&](const Received& message) {
      return guilty_.contains(message.id.value);
    });
    if (harmful == end) return scenario_.work(worker, batch);
    ++harms_by_id[harmful->id.value];
    if (harm_ == Harm::hang) hang(worker, harmful - worker.held.begin());
    scenario_.crash(worker);
    // Long enough for a durable queue to drop its cache.
    if (slots_.size() == 1) scenario_.pass(10min);
    slot.worker = &scenario_.join(slot.window);
  }

  // Until a supervisor kills it, some timeouts later.
  void hang(Worker& worker, std::size_t finished) {
    scenario_.work(worker, finished);
    for (int i = 0; i < 3; ++i) scenario_.pass(Scenario::ack_timeout);
  }

  Scenario& scenario_;
  std::set<std::uint64_t> guilty_;
  Harm harm_;
  std::mt19937& random_;
  std::vector<Slot> slots_;
};

class Isolating : public ::testing::TestWithParam<model::Ordering> {
 protected:
  static constexpr std::uint32_t messages = 300;

  static void publish(Scenario& scenario, std::uint32_t sources) {
    for (std::uint32_t i = 0; i < sources; ++i)
      scenario.publish("c" + std::to_string(i % 3), "s" + std::to_string(i), messages / sources);
  }

  static std::set<std::uint64_t> pick_guilty(std::mt19937& random) {
    std::set<std::uint64_t> guilty;
    while (guilty.size() < 4) guilty.insert(1 + random() % messages);
    return guilty;
  }
};

TEST_P(Isolating, OnlyMessagesThatCrashTheirWorkersAreChargedAndDeadLettered) {
  for (std::uint32_t seed = 0; seed < 48 && !HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937 random(seed);
    const std::uint32_t attempts = 1 + seed % 3;
    Scenario scenario(with_attempts(GetParam(), attempts,
                                    seed % 2 == 0 ? model::Storage::durable : model::Storage::memory));
    publish(scenario, std::to_array({1U, 10U, messages})[random() % 3]);
    const std::set<std::uint64_t> guilty = pick_guilty(random);
    Fleet fleet(scenario, guilty, Fleet::Harm::crash, random);
    for (auto workers = 1 + random() % 3; workers > 0; --workers)
      fleet.add_worker(std::to_array({1U, 7U, 100U, 65'536U})[random() % 4]);
    fleet.drain();

    EXPECT_EQ(fleet.dead, guilty);
    for (const Received& message : scenario.log)
      ASSERT_TRUE(message.failures == 0 || guilty.contains(message.id.value));
    for (const auto& [id, crashes] : fleet.harms_by_id) {
      EXPECT_GE(crashes, attempts);
      EXPECT_LE(crashes, attempts + 2);
    }
  }
}

TEST_P(Isolating, OnlyMessagesThatHangTheirWorkerAreDeadLettered) {
  for (std::uint32_t seed = 0; seed < 12 && !HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937 random(seed);
    Scenario scenario(with_attempts(GetParam(), 1 + seed % 3));
    publish(scenario, seed % 2 == 0 ? 1 : messages);
    const std::set<std::uint64_t> guilty = pick_guilty(random);
    Fleet fleet(scenario, guilty, Fleet::Harm::hang, random);
    fleet.add_worker(100);
    fleet.drain();
    EXPECT_EQ(fleet.dead, guilty);
  }
}

TEST_P(Isolating, ConsumersThatDieTogetherDoNotShareTheLastAttempt) {
  Scenario scenario(with_attempts(GetParam(), 3));
  for (int i = 0; i < 4; ++i) scenario.publish("c", std::to_string(i), 1);
  std::vector<Worker*> process;
  const auto restart = [&] {
    for (Worker* worker : process) scenario.queue.stop(*worker->consumer);
    for (Worker* worker : std::exchange(process, {})) scenario.crash(*worker);
    for (int i = 0; i < 4; ++i) process.push_back(&scenario.join(1));
  };
  // The guilty one is quicker to crash than the others are to finish.
  const auto holds_guilty = [](const Worker* worker) {
    return !worker->held.empty() && worker->held[0].id.value == 2;
  };
  restart();
  for (int step = 0; step < 20; ++step) {
    if (std::ranges::any_of(process, holds_guilty)) {
      restart();
    } else if (const auto busy =
                   std::ranges::find_if(process, [](Worker* one) { return !one->held.empty(); });
               busy != process.end()) {
      scenario.work(**busy);
    }
  }
  ASSERT_EQ(scenario.letters.size(), 1);
  EXPECT_EQ(scenario.letters[0].span.first.value, 2);
  EXPECT_EQ(scenario.queue.totals().backlog_messages, 1);
}

TEST_P(Isolating, AWorkerThatIsKilledOnceSlowsNothingDown) {
  Scenario scenario(with_attempts(GetParam(), 1));
  publish(scenario, messages);
  scenario.crash(scenario.join(1000));
  EXPECT_EQ(scenario.join(1000).held.size(), messages);
}

TEST_P(Isolating, OneWorkerServesTheSuspectsWhileTheOthersGoOn) {
  Scenario scenario(with_attempts(GetParam(), 3));
  for (int i = 0; i < 50; ++i) scenario.publish("crashing", std::to_string(i), 1);
  for (int i = 0; i < 2; ++i) scenario.crash(scenario.join(50));
  for (int i = 0; i < 1000; ++i) scenario.publish("other", std::to_string(i), 1);
  std::vector<Worker*> workers;
  workers.reserve(3);
  for (int i = 0; i < 3; ++i) workers.push_back(&scenario.join(10));

  // No worker that has several messages runs dry by itself.
  scenario.log.clear();
  for (int round = 0; round < 100; ++round) {
    for (Worker* worker : workers) scenario.work(*worker, 1);
  }
  const auto suspects = std::ranges::count(scenario.log, "crashing", &Received::client);
  EXPECT_GE(suspects, 47);
  EXPECT_GE(scenario.log.size() - suspects, 200);
}

TEST_P(Isolating, AFrozenWorkerCostsOneAttemptAndIsDroppedOnceAnotherAnswers) {
  Scenario scenario(with_attempts(GetParam(), 2));
  const Worker& frozen = scenario.join(1);
  scenario.publish("c", "s", 1);
  for (int i = 0; i < 2 && frozen.received < 2; ++i) scenario.pass(Scenario::ack_timeout);
  ASSERT_EQ(frozen.received, 2);
  const Worker& healthy = scenario.join(1);
  scenario.pass(Scenario::ack_timeout);
  EXPECT_EQ(frozen.ended, model::Reason::unresponsive);
  ASSERT_EQ(healthy.held.size(), 1);
  EXPECT_EQ(healthy.held[0].failures, 1);
  EXPECT_TRUE(scenario.letters.empty());
}

TEST_P(Isolating, AMessageThatAWorkerSkipsIsChargedForEachTimeout) {
  Scenario scenario(with_attempts(GetParam(), 3));
  Worker& worker = scenario.join(10);
  scenario.publish("c", "skipped", 1);
  for (int attempt = 0; attempt < 3; ++attempt) {
    for (const char* source : {"done", "open"}) scenario.publish("c", source + std::to_string(attempt), 1);
    const auto done = std::ranges::find(worker.held, "done" + std::to_string(attempt), &Received::source);
    scenario.queue.settle(*worker.consumer, {.acks = {{done->tag, 1}}}, scenario.now);
    worker.held.erase(done);
    scenario.pass(Scenario::ack_timeout);
    const auto open = std::ranges::find(worker.held, "open" + std::to_string(attempt), &Received::source);
    EXPECT_EQ(open->failures, 0);
    scenario.queue.settle(*worker.consumer, {.acks = {{open->tag, 1}}}, scenario.now);
    worker.held.erase(open);
    scenario.advance();
  }
  ASSERT_EQ(scenario.letters.size(), 1);
  EXPECT_EQ(scenario.letters[0].span.first.value, 1);
}

INSTANTIATE_TEST_SUITE_P(Orderings, Isolating,
                         ::testing::Values(model::Ordering::per_source, model::Ordering::fifo,
                                           model::Ordering::relaxed),
                         [](const auto& test) { return std::string(model::name_of(test.param)); });

}  // namespace
}  // namespace fairlane::testing
