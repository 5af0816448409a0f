// A real queue on real storage code, over a fake file system and on one thread.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "server/core/queue.hpp"
#include "server/storage/queue_store.hpp"
#include "tests/server/core/support.hpp"
#include "tests/server/storage/fake_file_system.hpp"

namespace fairlane::testing {

inline constexpr const char* data_path = "/var/data";

inline constexpr storage::Clocks first_boot{1, {{}, model::WallTime(std::chrono::years(60))}};

// `clocks` has to outlive the directory.
storage::DataDirectory::Options directory_options(std::uint64_t segment_bytes = 1024,
                                                  const storage::Clocks& clocks = first_boot);

struct Message {
  std::string client;
  std::string source;
  std::string payload;
  std::uint32_t failures = 0;
  // The retry time and the reason of the last failure.
  std::optional<model::Time> retry_at;
  std::string reason;

  bool operator==(const Message&) const = default;
};

// What a restart finds of a queue.
struct Contents {
  model::QueueConfig config;
  // By id: the messages of the group "default", and those of all other groups together.
  std::map<std::uint64_t, Message> messages;
  std::map<std::uint64_t, Message> others;
  // The last sequence of each producer, by client and producer id.
  std::map<std::pair<std::string, std::string>, std::uint64_t> sequences;
  std::uint64_t next_id = 0;

  bool operator==(const Contents&) const = default;
};

// Starts as a broker does, and reads every message back. Throws if a total or the order is wrong.
std::map<std::string, Contents> restart_and_read(FakeFileSystem& files,
                                                 const storage::Clocks& clocks = first_boot);

class Rig final : private core::Journal {
 public:
  // Recovers the queue, or else creates it.
  Rig(FakeFileSystem& files, const model::QueueConfig& config, std::uint64_t segment_bytes = 1024,
      const storage::Clocks& start = first_boot);

  // Does one commit or load, if the queue wants one.
  bool step();
  void maintain() {
    due_ = guarded([&] { due_ = store_->maintain(now.steady); }) ? now.steady : due_;
  }
  // Does all commits and loads, and lets time pass until maintenance has nothing left to do.
  void settle();

  // Moves both clocks, and then does the commits, loads and maintenance steps that are due.
  void pass(model::Duration time);
  // Publishes as the client "c". Returns the reason if the request is refused.
  std::optional<model::Reason> publish(core::Publication publication);
  // The queue's sources, sorted by name.
  std::vector<model::SourceInfo> sources();

  // Stores the config, and puts it in force if that succeeds.
  bool reconfigure(const model::QueueConfig& config);

  core::Queue& queue() { return *queue_; }
  storage::QueueStore& store() { return *store_; }

  storage::Clocks clocks;
  model::Now& now = clocks.now;
  storage::DataDirectory directory;

 private:
  void commit(core::Commit commit) override { commit_.emplace(std::move(commit)); }
  void load(std::vector<core::Load> loads) override { loads_.emplace(std::move(loads)); }
  // Damage is never expected, so that error goes on to the test.
  std::optional<model::Refusal> guarded(const std::function<void()>& action);

  PlainBudget budget_;
  std::unique_ptr<storage::QueueStore> store_;
  std::optional<core::Queue> queue_;
  std::optional<core::Commit> commit_;
  std::optional<std::vector<core::Load>> loads_;
  model::Time due_;
};

// A consumer that holds its deliveries, by tag, until the test settles them.
struct TestConsumer final : core::DeliverySink {
  struct Held {
    std::uint64_t id;
    Message message;
  };

  TestConsumer(Rig& on, std::uint32_t window);
  TestConsumer(const TestConsumer&) = delete;
  ~TestConsumer() override;

  void ack(std::uint64_t tag);
  void nack(std::uint64_t tag, model::Duration retry_after, const std::string& reason = "");

  Flow deliver(const core::Delivery& delivery) override;
  void revoke(model::TagRange tags) override {
    held.erase(held.lower_bound(tags.first.value), held.lower_bound(tags.end().value));
  }
  void end(const model::Refusal&) override {}

  Rig& rig;
  std::map<std::uint64_t, Held> held;
  core::Consumer* subscription;
};

}  // namespace fairlane::testing
