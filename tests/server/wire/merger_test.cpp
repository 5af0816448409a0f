// One consumer of several real partitions, over links that hold each request and response for a random time.
#include "server/service/consume/merger.hpp"

#include <gtest/gtest.h>

#include <random>
#include <set>

#include "server/model/partition_names.hpp"
#include "server/wire/consume_requests.hpp"
#include "server/wire/consume_responses.hpp"
#include "server/wire/response_queue.hpp"
#include "tests/server/core/scenario.hpp"

namespace fairlane::testing {
namespace {

// Settlements and responses travel encoded, as between two brokers.
struct Partition final : core::DeliverySink {
  explicit Partition(const model::QueueConfig& config) : scenario(config) {}

  template <class Event>
  void respond(const Event& event) {
    wire::ResponseQueue response;
    response.add(event);
    responses.push_back(response.take().to_string());
  }

  Flow deliver(const core::Delivery& delivery) override {
    respond(model::Delivery::of(delivery.client, delivery.source, delivery.first_tag, delivery.slice));
    return Flow::open;
  }
  void revoke(model::TagRange tags) override { respond(model::notice::Revoked{tags}); }
  void starved(bool is) override { respond(model::notice::Starved{is}); }
  void limited(model::Tag limit) override { respond(model::notice::Limited{limit}); }
  void isolating(bool is) override { respond(model::notice::Isolating{is}); }
  void released(model::Tag end) override { respond(model::notice::Released{end}); }
  void end(const model::Refusal& why) override { EXPECT_EQ(why.reason, model::Reason::shutting_down); }

  Scenario scenario;
  core::Consumer* consumer = nullptr;
  std::deque<std::string> requests;
  std::deque<std::string> responses;
};

class MergedConsumer final : private model::ConsumeListener {
 public:
  MergedConsumer(std::uint32_t partitions, std::uint32_t window, const model::QueueConfig& config = {})
      : window_(window), allowed_(window) {
    while (partitions_.size() < partitions) partitions_.emplace_back(config);
    subscribe();
  }

  // Its stream breaks, and it subscribes again. What the merger has sent still arrives.
  void crash() {
    for (std::uint32_t i = 0; i < partitions_.size(); ++i) {
      Partition& partition = partitions_[i];
      if (merger_->holds_only_one_range_of(i)) send(i, {.max_in_flight = 1});
      while (!partition.requests.empty()) carry_request(i);
      partition.scenario.queue.leave(*partition.consumer, model::Departure::lost, partition.scenario.now);
      partition.responses.clear();
    }
    held.clear();
    seen_.clear();
    latest_.clear();
    next_tag_ = 1;
    subscribe();
    pass({});
  }

  void subscribe() {
    const auto partitions = static_cast<std::uint32_t>(partitions_.size());
    merger_.emplace(
        service::Merger::Options{.partitions = partitions, .max_in_flight = window_, .max_tag_ranges = 4});
    for (std::uint32_t i = 0; i < partitions; ++i) {
      Partition& partition = partitions_[i];
      model::Subscription subscription;
      merger_->open(i, subscription);
      partition.consumer =
          std::get<core::Consumer*>(partition.scenario.queue.subscribe(subscription, partition));
      merger_->translate(i, model::notice::Subscribed(), nullptr);
    }
    flush();
  }

  void publish(std::uint32_t partition, std::uint32_t source, std::size_t count) {
    const std::string name = std::to_string(partition) + "/" + std::to_string(source);
    partitions_[partition].scenario.publish("shop", name, count);
    published += count;
  }

  bool carry_request(std::uint32_t number) {
    Partition& partition = partitions_[number];
    if (partition.requests.empty()) return false;
    Scenario& scenario = partition.scenario;
    const auto request = wire::decode_consume_request(partition.requests[0], 4, wire::Sender::broker);
    EXPECT_FALSE(scenario.queue.settle(*partition.consumer, request->settlement, scenario.now));
    partition.requests.pop_front();
    scenario.advance();
    return true;
  }

  bool carry_response(std::uint32_t number) {
    std::deque<std::string>& responses = partitions_[number].responses;
    if (responses.empty()) return false;
    responding_ = number;
    wire::decode_consume_response(model::Frame(responses[0]), *this);
    responses.pop_front();
    flush();
    return true;
  }

  // Until no link has anything.
  void come_to_rest() {
    bool busy = true;
    for (int step = 0; std::exchange(busy, false); ++step) {
      ASSERT_LT(step, 100'000) << "credit is passed around for ever";
      for (std::uint32_t i = 0; i < partitions_.size(); ++i) busy |= carry_request(i) || carry_response(i);
    }
    allowed_ = std::max<std::size_t>(window_, held.size());
  }

  // Those that it holds from the `skip`th on.
  void settle(std::size_t skip, std::size_t count, bool nack = false) {
    model::Settlement settlement;
    auto next = std::next(held.begin(), static_cast<std::ptrdiff_t>(std::min(skip, held.size())));
    for (; count > 0 && next != held.end(); --count, next = held.erase(next)) {
      const model::TagRange tag{{next->first}, 1};
      if (nack) {
        settlement.nacks.push_back({tag, model::Duration::zero(), ""});
      } else {
        settlement.acks.push_back(tag);
        acked.insert(next->second);
        acked_tags.insert(next->first);
      }
    }
    EXPECT_FALSE(merger_->settle(settlement));
    flush();
  }

  // All but the first ones that it holds.
  void release(std::size_t keep) {
    while (held.size() > keep) held.erase(std::prev(held.end()));
    const model::TagRange kept{{1}, held.empty() ? 0 : held.rbegin()->first};
    EXPECT_FALSE(merger_->settle({.release_except = std::vector{kept}}));
    paused = true;
    flush();
  }

  // Their ids, as the consumer knows them.
  std::set<std::uint64_t> take_dead_letters() {
    std::set<std::uint64_t> ids;
    for (std::uint32_t i = 0; i < partitions_.size(); ++i) {
      for (Scenario& scenario = partitions_[i].scenario; !scenario.letters.empty();
           scenario.answer_letter(true))
        ids.insert(scenario.letters.front().span.first.value + i * model::ids_per_partition);
    }
    return ids;
  }

  std::uint64_t in_flight() const {
    std::uint64_t sum = 0;
    for (const Partition& partition : partitions_) sum += partition.consumer->in_flight;
    return sum;
  }

  void resize(std::uint32_t window) {
    paused = false;
    allowed_ = std::max<std::size_t>(allowed_, window_ = window);
    EXPECT_FALSE(merger_->settle({.max_in_flight = window}));
    flush();
  }

  void pass(model::Duration time) {
    for (Partition& partition : partitions_) partition.scenario.pass(time);
  }

  std::uint64_t backlog() const {
    std::uint64_t sum = 0;
    for (const Partition& partition : partitions_) sum += partition.scenario.queue.totals().backlog_messages;
    return sum;
  }

  std::uint32_t window() const { return window_; }
  service::Merger& merger() { return *merger_; }

  // Ids by tag.
  std::map<std::uint64_t, std::uint64_t> held;
  std::multiset<std::uint64_t> acked;
  // Less those that were revoked afterwards.
  std::set<std::uint64_t> acked_tags;
  std::uint64_t published = 0;
  bool paused = false;

 private:
  void send(std::uint32_t partition, model::Settlement settlement) {
    partitions_[partition].requests.push_back(
        wire::encode(wire::ConsumeRequest{.settlement = std::move(settlement)}));
  }

  void flush() override { merger_->flush(std::bind_front(&MergedConsumer::send, this)); }

  void notify(const model::Notice& notice) override {
    merger_->translate(responding_, notice, [&](const model::Notice& told) {
      const model::TagRange tags = std::get<model::notice::Revoked>(told).tags;
      for (std::uint64_t tag = tags.first.value; tag < tags.end().value; ++tag)
        EXPECT_EQ(held.erase(tag) + acked_tags.erase(tag), 1);
    });
  }

  Flow deliver(const model::Delivery& received) override {
    model::Delivery delivery = received;
    if (!merger_->translate(responding_, delivery)) return Flow::open;
    EXPECT_EQ(delivery.first_tag.value, next_tag_);
    EXPECT_FALSE(paused);
    std::uint64_t& latest = latest_[std::string(delivery.source)];
    for (std::uint64_t id = delivery.first_id.value; id < delivery.first_id.value + delivery.count(); ++id) {
      if (seen_.insert(id).second) {
        EXPECT_GT(id, std::exchange(latest, id)) << "a source's first deliveries are in order";
      }
      held.emplace(next_tag_++, id);
    }
    EXPECT_LE(held.size(), allowed_);
    return Flow::open;
  }

  std::deque<Partition> partitions_;
  std::optional<service::Merger> merger_;
  std::uint32_t window_;
  // The partition whose response is being read.
  std::uint32_t responding_ = 0;
  // What was on its way when the window shrank still comes.
  std::size_t allowed_;
  std::uint64_t next_tag_ = 1;
  std::set<std::uint64_t> seen_;
  std::map<std::string, std::uint64_t> latest_;
};

void play_merged(std::uint32_t seed, bool with_failures) {
  SCOPED_TRACE("seed " + std::to_string(seed));
  std::mt19937 random(seed);
  const auto below = [&](std::uint32_t end) { return static_cast<std::uint32_t>(random() % end); };
  const auto some_window = [&] { return 1 + below(below(2) == 0 ? 4 : 60); };
  const std::uint32_t partitions = 2 + below(5);
  MergedConsumer consumer(partitions, some_window());
  for (int step = 0; step < 600; ++step) {
    const std::uint32_t choice = below(100);
    const std::uint32_t partition = below(partitions);
    if (choice < 8) {
      consumer.publish(partition, below(3), 1 + below(20));
    } else if (choice < 45) {
      consumer.carry_response(partition);
    } else if (choice < 78) {
      consumer.carry_request(partition);
    } else if (choice < 79) {
      consumer.release(below(3));
    } else if (choice < 93) {
      const std::uint32_t skip = with_failures ? below(3) : 0;
      consumer.settle(skip, 1 + below(12), with_failures && below(5) == 0);
    } else if (choice < 96) {
      consumer.resize(some_window());
    } else if (with_failures) {
      consumer.pass(std::chrono::seconds(below(20)));
    } else {
      consumer.come_to_rest();
      ASSERT_EQ(consumer.backlog(), consumer.published - consumer.acked.size());
      ASSERT_EQ(consumer.in_flight(), consumer.held.size());
      if (consumer.paused) continue;
      ASSERT_GE(consumer.held.size(), std::min<std::uint64_t>(consumer.window(), consumer.backlog()));
    }
  }
  for (int round = 0; consumer.backlog() != 0; ++round) {
    ASSERT_LT(round, 5000) << "it is stuck";
    consumer.settle(0, SIZE_MAX);
    // One on which a message has timed out gets no more until it speaks.
    consumer.resize(consumer.window());
    consumer.come_to_rest();
    consumer.pass(std::chrono::seconds(1));
  }
  EXPECT_EQ(std::set(consumer.acked.begin(), consumer.acked.end()).size(), consumer.published);
  EXPECT_TRUE(with_failures || consumer.acked.size() == consumer.published);
}

TEST(Merger, TheWindowIsFilledFromAnyPartitionAndNeverExceeded) {
  for (std::uint32_t seed = 0; seed < 150 && !HasFailure(); ++seed) play_merged(seed, false);
}

TEST(Merger, NacksAndTimeoutsLoseNeitherMessagesNorCredit) {
  for (std::uint32_t seed = 0; seed < 150 && !HasFailure(); ++seed) play_merged(seed, true);
}

TEST(Merger, OnlyMessagesThatCrashTheConsumerAreDeadLettered) {
  for (std::uint32_t seed = 0; seed < 60 && !HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937 random(seed);
    const auto below = [&](std::uint32_t end) { return static_cast<std::uint32_t>(random() % end); };
    const std::uint32_t partitions = 2 + below(4);
    MergedConsumer consumer(
        partitions, 1 + below(40),
        {.ordering = seed % 2 == 0 ? model::Ordering::per_source : model::Ordering::relaxed,
         .max_attempts = 1 + below(3),
         .dead_letter_queue = "dead"});
    for (std::uint32_t i = 0; i < 10 * partitions; ++i) consumer.publish(i % partitions, i, 2);
    const std::set<std::uint64_t> guilty{1 + below(20), model::ids_per_partition + 1 + below(20)};
    std::set<std::uint64_t> dead;
    for (int step = 0; consumer.backlog() != 0; ++step) {
      ASSERT_LT(step, 50'000) << "it is stuck";
      consumer.carry_request(below(partitions));
      consumer.carry_response(below(partitions));
      if (consumer.held.empty() || below(2) == 0) continue;
      guilty.contains(consumer.held.begin()->second) ? consumer.crash() : consumer.settle(0, 1);
      dead.merge(consumer.take_dead_letters());
    }
    EXPECT_EQ(dead, guilty);
  }
}

TEST(Merger, ARevocationThatCrossesAnAckReachesTheConsumer) {
  MergedConsumer consumer(2, 4);
  consumer.publish(0, 0, 1);
  consumer.come_to_rest();
  consumer.pass(std::chrono::minutes(1));
  consumer.settle(0, 1);
  ASSERT_EQ(consumer.acked_tags.size(), 1);
  consumer.come_to_rest();
  EXPECT_TRUE(consumer.acked_tags.empty());
  EXPECT_EQ(consumer.backlog(), 1);
}

TEST(Merger, BusyPartitionsTakeTurnsEvenInAWindowOfOne) {
  MergedConsumer consumer(3, 1);
  for (std::uint32_t i = 0; i < 3; ++i) consumer.publish(i, 0, i == 0 ? 1000 : 100);
  for (int i = 0; i < 90; ++i) {
    consumer.come_to_rest();
    consumer.settle(0, 1);
  }
  std::array<int, 3> served{};
  for (const std::uint64_t id : consumer.acked) ++served.at(id / model::ids_per_partition);
  for (const int count : served) EXPECT_NEAR(count, 30, 1);
}

TEST(Merger, ATagThatWasNeverIssuedIsRefusedAndChangesNothing) {
  MergedConsumer consumer(2, 10);
  consumer.publish(1, 0, 2);
  consumer.come_to_rest();
  EXPECT_TRUE(consumer.merger().settle({.acks = {{{1}, 1}, {{3}, 1}}}));
  consumer.settle(0, 0);
  consumer.come_to_rest();
  EXPECT_EQ(consumer.backlog(), 2);
}

}  // namespace
}  // namespace fairlane::testing
