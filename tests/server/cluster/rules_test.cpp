#include <gtest/gtest.h>

#include <random>

#include "server/cluster/records/broker_rules.hpp"
#include "server/cluster/records/map_change.hpp"
#include "server/service/catalog/rules.hpp"

namespace fairlane::cluster {
namespace {

using Names = std::vector<std::string>;

// The records of three brokers, without an etcd.
class Records {
 public:
  Records() {
    for (const char* name : {"a", "b", "c"}) start(name);
  }

  // Applies the rule as one transaction, unless it refuses.
  model::Outcome decide(const std::function<model::Outcome(Change&)>& rule) {
    Change change(map);
    if (model::Outcome refusal = rule(change)) return refusal;
    reconcile_placements(change);
    auto next = std::make_shared<Map>(*map);
    for (const auto& [key, value] : change.writes()) EXPECT_TRUE(next->apply(key, value)) << key;
    next->head = change.next_head(1);
    map = next;
    return std::nullopt;
  }

  void start(const std::string& broker) {
    decide([&](Change& change) {
      if (!map->members.contains(broker)) change.put(broker, v1::Member());
      change.put(broker, v1::Presence(), 1);
      return model::Outcome();
    });
  }

  void expire(const std::string& broker) {
    auto next = std::make_shared<Map>(*map);
    EXPECT_TRUE(next->apply(presence_key(broker), std::nullopt));
    map = next;
    decide([](Change&) { return model::Outcome(); });
  }

  model::Outcome create(const std::string& name, model::Storage storage, std::uint32_t partitions = 1) {
    const CatalogLimits limits{settings, [](auto) { return model::Outcome(); }};
    return decide([&](Change& change) {
      MapChange queues(change, limits);
      return service::create(queues, {.name = name, .storage = storage, .partitions = partitions}, "admin");
    });
  }

  Names owners(const std::string& queue) const {
    Names names;
    for (const v1::Partition& partition : map->queues.at(queue)->partitions)
      names.push_back(partition.owner());
    return names;
  }

  config::Settings settings{.etcd = {{"etcd", 2379}}};
  MapRef map = std::make_shared<Map>();
};

TEST(ClusterRules, PartitionsSpreadOutAndNewQueuesGoToTheLeastLoaded) {
  Records records;
  records.create("one", model::Storage::durable);
  records.create("wide", model::Storage::durable, 4);
  records.create("two", model::Storage::memory);
  EXPECT_EQ(records.owners("one"), Names{"a"});
  EXPECT_EQ(records.owners("wide"), (Names{"b", "c", "a", "b"}));
  EXPECT_EQ(records.owners("two"), Names{"c"});
}

TEST(ClusterRules, PartitionsCountAgainstTheLimitOfQueues) {
  Records records;
  records.settings.max_queues = 4;
  EXPECT_FALSE(records.create("wide", model::Storage::durable, 3));
  EXPECT_EQ(records.create("more", model::Storage::durable, 2).value().reason,
            model::Reason::too_many_queues);
}

TEST(ClusterRules, ADurableQueueLeavesADeadBrokerOnlyWhenItsMessagesAreAbandoned) {
  Records records;
  records.create("q", model::Storage::durable);
  const auto forget = [&](bool abandon) {
    return records.decide([&](Change& change) { return forget_broker(change, "a", abandon); });
  };
  EXPECT_TRUE(forget(true)) << "it is up";
  records.expire("a");
  EXPECT_TRUE(records.decide([](Change& change) { return begin_move(change, "q", {}, "b"); }));
  EXPECT_TRUE(forget(false));
  EXPECT_EQ(records.owners("q"), Names{"a"});
  EXPECT_FALSE(forget(true));
  EXPECT_EQ(records.owners("q"), Names{"b"});
}

TEST(ClusterRules, OnlyAMemoryQueueOfADeadBrokerGetsAnotherOwnerAndAlwaysAHigherEpoch) {
  int reassigned = 0;
  for (std::uint32_t seed = 0; seed < 20; ++seed) {
    std::mt19937 random(seed);
    Records records;
    for (int step = 0; step < 100; ++step) {
      const MapRef before = records.map;
      const std::string broker(1, static_cast<char>('a' + random() % 3));
      const std::string queue = "q" + std::to_string(random() % 5);
      const auto choice = random() % 12;
      if (choice < 2) records.expire(broker);
      if (choice >= 2 && choice < 6) records.start(broker);
      if (choice == 6) records.create(queue, model::Storage::durable, 1 + random() % 4);
      if (choice == 7) records.create(queue, model::Storage::memory, 1 + random() % 4);
      if (choice == 8) records.decide([&](Change& change) { return begin_move(change, queue, {}, broker); });
      if (choice > 8)
        records.decide([&](Change& change) { return set_draining(change, broker, choice == 9); });

      before->for_each_partition(
          [&](const RecordRef& record, std::uint32_t number, const v1::Partition& was) {
            const v1::Partition& is = *records.map->find_partition(record->name_of(number));
            EXPECT_NE(is.target(), is.owner()) << seed;
            if (is.owner() == was.owner()) return;
            ++reassigned;
            EXPECT_TRUE(!record->durable() && !records.map->up.contains(was.owner())) << seed;
            EXPECT_TRUE(records.map->up.contains(is.owner()) && is.epoch() > was.epoch()) << seed;
          });
    }
  }
  EXPECT_GT(reassigned, 100);
}

}  // namespace
}  // namespace fairlane::cluster
