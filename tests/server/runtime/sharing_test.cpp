// What two shards have in common while each serves a queue, with a transport thread each.
#include <future>
#include <iostream>

#include "common/fields.hpp"
#include "server/runtime/shard.hpp"
#include "tests/common/scratch_directory.hpp"
#include "tests/server/frontend/fake_wire.hpp"
#include "tests/server/runtime/access_trace.hpp"

namespace fairlane::frontend {
namespace {

namespace trace = testing::trace;

constexpr std::uint64_t requests = 2000;
constexpr std::uint64_t messages_per_request = 10;
// So that the memory in use keeps rising and falling by more than a shard reports at once.
constexpr std::uint64_t requests_per_burst = 500;

std::string field(std::uint32_t number, std::string_view bytes) {
  std::string encoded;
  wire::put(encoded, number, bytes);
  return encoded;
}

std::string number_field(std::uint32_t number, std::uint64_t value) {
  std::string encoded;
  wire::put(encoded, number, value);
  return encoded;
}

// One client's producer and consumer of one queue.
class alignas(128) Side {
 public:
  Side(testing::TestBroker& broker, testing::FakeTransport& transport, int group)
      : transport_(transport), name_(std::to_string(group)) {
    transport_.post([group] { trace::join(group); });
    EXPECT_FALSE(broker.create({.name = name_, .storage = model::Storage::memory}));
    broker.broker.find(name_)->shard.post([group](runtime::Shard&) { trace::join(group); });
    consumer_.send(field(1, field(1, name_) + number_field(3, messages_per_request)));
    play(1);
  }

  void play(std::uint64_t count) {
    std::string batch;
    for (std::uint64_t i = 0; i < messages_per_request; ++i)
      batch += field(15, field(1, std::string(100, 'x')));
    for (std::uint64_t i = 0; i < count; ++i) {
      producer_.send(field(1, name_) + field(2, batch));
      EXPECT_TRUE(producer_.receive());
    }
    for (std::uint64_t i = 0; i < count; ++i, acked_ += messages_per_request) {
      EXPECT_TRUE(consumer_.receive());
      consumer_.send(field(2, number_field(1, acked_ + 1) + number_field(2, messages_per_request)));
    }
  }

 private:
  testing::FakeTransport& transport_;
  const std::string name_;
  testing::FakeCall producer_{transport_, "PublishStream", "client " + name_};
  testing::FakeCall consumer_{transport_, "Consume", "client " + name_};
  std::uint64_t acked_ = 0;
};

trace::Sharing sharing_with(const std::vector<runtime::Place>& shards) {
  const ScratchDirectory data;
  const config::Settings settings{.data_dir = data.path(), .pin = false};
  testing::TestBroker broker(settings, shards);
  CallRegistry registry(settings, broker.broker.budget(), access::Policy::open());
  alignas(128) testing::FakeTransport first(broker, 0, registry);
  alignas(128) testing::FakeTransport second(broker, 1, registry);
  Side one(broker, first, 0);
  Side other(broker, second, 1);
  const auto play = [](Side* side) {
    for (std::uint64_t done = 0; done < requests; done += requests_per_burst) side->play(requests_per_burst);
  };
  trace::start();
  std::future<void> beside = std::async(std::launch::async, play, &other);
  play(&one);
  beside.get();
  const trace::Sharing found = trace::stop();
  std::cout << shards.size() << " shard(s), " << 2 * requests << " requests: " << found.writes << " of "
            << found.accesses << " accesses are writes to " << found.lines << " shared line(s), with "
            << found.locks << " lock(s)\n";
  return found;
}

// The fake transport threads are on node 0, so one runs its shard's cycles and the other wakes its shard.
TEST(Sharing, TwoShardsHaveNoLockAndNoHotLineInCommon) {
  const trace::Sharing found = sharing_with({{.numa_node = 0}, {.numa_node = 1}});
  EXPECT_GT(found.accesses, 1000 * requests);
  EXPECT_EQ(found.locks, 0);
  // The total of the memory in use, which a shard updates for each 256 KiB.
  EXPECT_LE(found.lines, 1);
  EXPECT_LT(found.writes, requests / 20);
}

TEST(Sharing, TheTraceSeesWhatTwoQueuesOfOneShardHaveInCommon) {
  const trace::Sharing found = sharing_with({{.numa_node = 0}});
  EXPECT_GT(found.locks, 0);
  EXPECT_GT(found.writes, requests);
}

}  // namespace
}  // namespace fairlane::frontend
