// Seeded workloads, with a power cut and a kill before every change to the disk. Each crash is followed by
// two restarts, and a power cut before every change that the first of them makes. A failure names its seed;
// FAIRLANE_CRASH_SEEDS sets how many are played.
#include <deque>
#include <list>
#include <set>

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "server/storage/repair/check.hpp"
#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

// What the clients know, and so what a restart may show.
struct History {
  struct Sent {
    std::string client;
    std::string source;
    std::uint64_t sequence = 0;
    std::optional<std::uint64_t> id;
    bool ack_sent = false;
    bool ack_synced = false;
    std::uint32_t nacks_sent = 0;
    std::uint32_t nacks_synced = 0;
    // Each nack's total of failures, retry time and reason.
    std::set<std::tuple<std::uint32_t, std::optional<model::Time>, std::string>> nacks{{0, std::nullopt, ""}};
  };

  // Each client has one producer, "p". Payloads are unique, and rise within a client.
  void check(const Contents& found) const {
    std::map<std::string, std::uint64_t> stored;
    for (const auto& [producer, sequence] : found.sequences) stored[producer.first] = sequence;
    for (const auto& [client, sequence] : confirmed)
      require(stored[client] >= sequence, "a confirmed sequence is lost");
    for (const auto& [client, sequence] : stored)
      require(sequence == 0 || sequence <= may_be_stored.at(client), "a request that was refused is stored");

    std::map<std::string, std::string> latest;
    std::set<std::string> present;
    for (const auto& [id, message] : found.messages) {
      require(sent.contains(message.payload), "a message was never sent");
      const Sent& original = sent.at(message.payload);
      require(present.insert(message.payload).second, "a message is stored twice");
      require(std::exchange(latest[message.client], message.payload) < message.payload,
              "messages are reordered");
      require(message.client == original.client && message.source == original.source, "a message has moved");
      require(original.id.value_or(id) == id && id < found.next_id, "an id has changed");
      require(original.sequence <= stored[message.client], "a message is stored without its sequence");
      require(!original.ack_synced, "a synced ack is lost");
      require(original.nacks_synced <= message.failures && message.failures <= original.nacks_sent,
              "attempts are wrong");
      require(original.nacks.contains({message.failures, message.retry_at, message.reason}),
              "a retry time or a reason is wrong");
    }
    for (const auto& [payload, original] : sent) {
      require(original.sequence > stored[original.client] || original.ack_sent || present.contains(payload),
              "a message is lost");
      require(original.id.value_or(0) < found.next_id, "an id would be used again");
    }
    check_audit(found, stored);
  }

  // The group "audit" comes and goes, and never acks.
  void check_audit(const Contents& found, std::map<std::string, std::uint64_t>& stored) const {
    const auto group = found.config.groups.find("audit");
    if (group == found.config.groups.end())
      return require(found.others.empty(), "a group that is gone has messages");
    auto [confirmed_before, sent_before] = audits.at(group->second);
    std::set<std::string> present;
    for (const auto& entry : found.others) present.insert(entry.second.payload);
    for (const auto& [payload, original] : sent) {
      if (original.sequence <= confirmed_before[original.client])
        require(!present.contains(payload), "a group has a message from before it was added");
      if (original.sequence > sent_before[original.client] && original.sequence <= stored[original.client])
        require(present.contains(payload), "a group has lost a message");
    }
  }

  std::map<std::string, Sent> sent;
  // The highest sequences, by client.
  std::map<std::string, std::uint64_t> confirmed;
  std::map<std::string, std::uint64_t> may_be_stored;
  // By the group's number: the sequences that were confirmed when it was added, and those that had been sent.
  std::map<model::GroupNumber,
           std::pair<std::map<std::string, std::uint64_t>, std::map<std::string, std::uint64_t>>>
      audits;
};

struct Tally {
  std::uint64_t crashes = 0;
  std::uint64_t merged_segments = 0;
  std::uint64_t indexes = 0;
  std::uint64_t refusals = 0;
};

class Workload {
 public:
  Workload(std::uint64_t seed, Tally& tally, const std::function<void(FakeFileSystem&)>& plant)
      : random_(seed),
        files_(std::make_unique<FakeFileSystem>(seed)),
        failure_rate_(seed % 2 == 0 ? 0.05 : 0),
        low_on_space_(seed % 4 == 0),
        has_operator_(seed % 5 == 1 || seed % 5 == 2),
        tally_(tally) {
    config_.ordering = std::to_array(
        {model::Ordering::per_source, model::Ordering::fifo, model::Ordering::relaxed})[seed % 3];
    // This leaves 40 KiB beyond the reserve and the two segments that stay free.
    if (low_on_space_) files_->capacity = (192 + 40) << 10;
    if (plant) plant(*files_);
  }

  void run(int steps) {
    for (int step = 0; step < steps; ++step) {
      try {
        if (!consumer_) start();
        act();
      } catch (const Stopped&) {
        crash();
      }
    }
    may_stop_ = false;
    if (!consumer_) start();
    finish();
  }

 private:
  struct Stopped {};

  struct Producer {
    std::string client;
    std::vector<std::vector<std::pair<std::string, std::vector<std::string>>>> requests;
    std::uint64_t next = 1;
  };

  struct Stream final : core::Publisher {
    Stream(Workload& in, const std::string& client) : Publisher(client, WhenFull::pause), workload(in) {}
    void confirm(const core::Publication& publication) override {
      std::uint64_t& confirmed = workload.history_.confirmed[client_name()];
      confirmed = std::max(confirmed, publication.sequence);
    }
    void refuse(const model::Refusal& why) override {
      refused = true;
      ++workload.tally_.refusals;
      History& history = workload.history_;
      if (why.reason == model::Reason::disk_failed) workload.unsure_ = true;
      if (!workload.unsure_) history.may_be_stored[client_name()] = history.confirmed[client_name()];
    }

    Workload& workload;
    bool refused = false;
  };

  std::uint64_t below(std::uint64_t limit) { return random_() % limit; }

  storage::Clocks clocks() const { return rig_ ? rig_->clocks : clocks_; }

  void act() {
    const std::uint64_t roll = below(100);
    if (roll < 25) publish(*std::next(producers_.begin(), static_cast<int>(below(producers_.size()))));
    if (roll >= 25 && roll < 50) work();
    if (roll >= 50 && roll < 55) sync();
    if (roll >= 55 && roll < 70) rig_->now.steady += 600ms;
    // Sometimes it stays behind, which is a step back.
    if (roll >= 55 && roll < 67) rig_->now.wall += 600ms;
    if (roll >= 55 && roll < 85) rig_->maintain();
    if (roll >= 96 && has_operator_) roll == 99 ? purge() : toggle_audit();
    if (below(100) < 60) rig_->step();
  }

  void toggle_audit() {
    model::QueueConfig changed = config_;
    changed.next_group = ++last_group_ + 1;
    if (changed.groups.erase("audit") == 0) changed.groups["audit"] = last_group_;
    history_.audits[last_group_].first = history_.confirmed;
    for (const Producer& producer : producers_)
      history_.audits[last_group_].second[producer.client] = producer.requests.size();
    uncertain_configs_.push_back(changed);
    if (!rig_->reconfigure(changed)) return;
    config_ = changed;
    uncertain_configs_.clear();
  }

  // To the history, a purge is an ack of all that is confirmed and perhaps of more.
  void purge() {
    for (auto& entry : history_.sent) {
      History::Sent& sent = entry.second;
      if (sent.client != "a") continue;
      sent.ack_sent = true;
      if (sent.sequence <= history_.confirmed["a"])
        unsynced_.emplace_back([&sent] { sent.ack_synced = true; });
    }
    rig_->queue().purge({"default", "a"}, rig_->now);
  }

  // The workload goes on from some of its crashes, so that later ones find what a recovery has left.
  void start() {
    files_->before_change = [this] {
      crash_here();
      // A stop is more likely before the queue has stored anything, because that phase is short.
      if (may_stop_ && below(history_.confirmed.empty() ? 15 : 100) == 0) throw Stopped();
    };
    rig_.emplace(*files_, config_, low_on_space_ ? 12 << 10 : 1024, clocks_);
    config_ = rig_->queue().config();
    uncertain_configs_.clear();
    consumer_.emplace(*rig_, 12);
    files_->failure_rate = failure_rate_;
  }

  void crash() {
    std::unique_ptr<FakeFileSystem> next = below(2) == 0 ? files_->after_power_cut() : files_->after_kill();
    clocks_ = clocks();
    consumer_.reset();
    rig_.reset();
    streams_.clear();
    unsynced_.clear();
    files_ = std::move(next);
    unsure_ = true;
  }

  void crash_here() {
    ++tally_.crashes;
    for (const bool killed : {false, true}) {
      const auto crashed = killed ? files_->after_kill() : files_->after_power_cut();
      crashed->before_change = [&] { verify(*crashed->after_power_cut()); };
      const Contents first = verify(*crashed);
      require(verify(*crashed->after_power_cut()) == first, "the second restart differs from the first");
    }
  }

  Contents verify(FakeFileSystem& files) const {
    if (files.is_directory(data_path) && files.contents().contains(std::string(data_path) + "/FORMAT")) {
      storage::DataDirectory directory(files, directory_options(), storage::DataDirectory::Use::examine);
      std::string report;
      const auto result =
          storage::check_queues(directory, [&](const std::string& lines) { report += lines; });
      require(result == storage::CheckResult::sound, "a crash looks like damage: " + report);
    }
    std::map<std::string, Contents> queues = restart_and_read(files, clocks());
    Contents found = queues.empty() ? Contents{.config = config_, .next_id = 1} : std::move(queues.at("q"));
    require(found.config == config_ ||
                std::count(uncertain_configs_.begin(), uncertain_configs_.end(), found.config) != 0,
            "the definition has changed");
    history_.check(found);
    return found;
  }

  void publish(Producer& producer) {
    std::unique_ptr<Stream>& stream = streams_[producer.client];
    if (!stream || stream->refused) {
      stream = std::make_unique<Stream>(*this, producer.client);
      // The stream starts just before the first unconfirmed request, so that some requests are duplicates.
      producer.next = std::max<std::uint64_t>(history_.confirmed[producer.client], 1);
    }
    if (producer.next > producer.requests.size()) invent_request(producer);
    core::Publication publication;
    publication.producer_id = "p";
    publication.sequence = producer.next++;
    for (const auto& [source, payloads] : producer.requests[publication.sequence - 1])
      publication.add(source, make_run(payloads));
    std::uint64_t& sent = history_.may_be_stored[producer.client];
    sent = std::max(sent, publication.sequence);
    rig_->queue().publish(*stream, std::move(publication), rig_->now);
  }

  void invent_request(Producer& producer) {
    auto& request = producer.requests.emplace_back();
    for (std::uint64_t batches = below(4); batches > 0; --batches) {
      const std::string source = below(12) == 0 ? "stuck" : fmt::format("s{}", below(3));
      std::vector<std::string> payloads(source == "stuck" ? 1 : 1 + below(4));
      for (std::string& payload : payloads) {
        payload = fmt::format("{:05}{}", history_.sent.size(),
                              std::string(below(source == "stuck" ? 5 : 150), '.'));
        history_.sent[payload] = {producer.client, source, producer.requests.size()};
      }
      request.emplace_back(source, std::move(payloads));
    }
  }

  void work() {
    for (std::uint64_t count = below(16); count > 0 && !consumer_->held.empty(); --count) {
      const auto [tag, held] = *std::next(
          consumer_->held.begin(), below(4) == 0 ? static_cast<int>(below(consumer_->held.size())) : 0);
      History::Sent& sent = history_.sent.at(held.message.payload);
      require(sent.id.value_or(held.id) == held.id && !sent.ack_synced, "a delivery is wrong");
      sent.id = held.id;
      if (held.message.source == "stuck" || below(10) == 0) {
        sent.nacks_sent = std::max(sent.nacks_sent, held.message.failures + 1);
        unsynced_.emplace_back(
            [&sent, failures = held.message.failures + 1] { sent.nacks_synced = failures; });
        const model::Duration wait = held.message.source == "stuck" ? 5s : 0s;
        const std::string reason = below(4) == 0 ? "" : fmt::format("reason {}", below(5));
        sent.nacks.emplace(held.message.failures + 1, rig_->now.steady + wait, reason);
        consumer_->nack(tag, wait, reason);
      } else {
        sent.ack_sent = true;
        unsynced_.emplace_back([&sent] { sent.ack_synced = true; });
        consumer_->ack(tag);
      }
    }
  }

  void sync() {
    rig_->queue().when_synced([effects = std::exchange(unsynced_, {})](const auto& failure) {
      if (failure) return;
      for (const auto& effect : effects) effect();
    });
  }

  // With a sound disk again, every request is stored in the end.
  void finish() {
    files_->failure_rate = 0;
    rig_->settle();
    for (Producer& producer : producers_) {
      while (history_.confirmed[producer.client] < producer.requests.size()) {
        publish(producer);
        rig_->settle();
      }
    }
    crash_here();
    for (const auto& [path, bytes] : files_->contents()) {
      tally_.merged_segments += path.find('-') != std::string::npos ? 1 : 0;
      tally_.indexes += path.ends_with(".idx") ? 1 : 0;
    }
  }

  std::mt19937_64 random_;
  model::QueueConfig config_{.name = "q",
                             .storage = model::Storage::durable,
                             .max_bytes = 1 << 30,
                             .ack_timeout = 12h,
                             .weights = {{"a", 2}}};
  std::unique_ptr<FakeFileSystem> files_;
  storage::Clocks clocks_ = first_boot;
  double failure_rate_;
  // Space is short, so the head is replaced as soon as it is mostly dead.
  bool low_on_space_;
  bool has_operator_;
  model::GroupNumber last_group_ = 0;
  // Configs that may be on the disk although their change was reported as failed.
  std::vector<model::QueueConfig> uncertain_configs_;
  bool may_stop_ = true;
  Tally& tally_;
  History history_;
  // A request may have been stored although nobody was told so.
  bool unsure_ = false;
  std::vector<std::function<void()>> unsynced_;
  std::list<Producer> producers_{{"a"}, {"b"}};
  std::map<std::string, std::unique_ptr<Stream>> streams_;
  std::optional<Rig> rig_;
  std::optional<TestConsumer> consumer_;
};

// Returns the first violation, or an empty string.
std::string play(std::uint64_t seeds, Tally& tally,
                 const std::function<void(FakeFileSystem&)>& plant = nullptr) {
  for (std::uint64_t seed = 1; seed <= seeds; ++seed) {
    try {
      Workload(seed, tally, plant).run(200);
    } catch (const std::runtime_error& violation) {
      return fmt::format("seed {}: {}", seed, violation.what());
    }
  }
  return "";
}

TEST(Crash, NoConfirmedMessageIsLostReorderedOrStoredTwice) {
  const char* wanted = std::getenv("FAIRLANE_CRASH_SEEDS");
  Tally tally;
  EXPECT_EQ(play(wanted == nullptr ? 6 : std::stoull(wanted), tally), "");
  EXPECT_GT(tally.merged_segments, 0);
  EXPECT_GT(tally.indexes, 0);
  EXPECT_GT(tally.refusals, 0);
  fmt::print("crashed at {} points\n", tally.crashes);
}

TEST(Crash, CheckerCatchesSyncsThatAreLeftOut) {
  Tally tally;
  EXPECT_NE(play(1, tally, [](FakeFileSystem& files) { files.ignores_file_syncs = true; }), "");
  EXPECT_THAT(play(1, tally, [](FakeFileSystem& files) { files.ignores_directory_syncs = true; }),
              HasSubstr("seed 1"));
}

TEST(Crash, CheckerCatchesEachKindOfLoss) {
  History history;
  history.sent = {{"1", {"c", "s", 1}}, {"2", {"c", "s", 1}}};
  history.confirmed = history.may_be_stored = {{"c", 1}};
  const auto result = [&](const std::vector<std::string>& payloads) -> std::string {
    Contents found{.sequences = {{{"c", "p"}, 1}}, .next_id = 9};
    for (const std::string& payload : payloads)
      found.messages.emplace(found.messages.size(), Message{"c", "s", payload});
    try {
      history.check(found);
      return "";
    } catch (const std::runtime_error& violation) {
      return violation.what();
    }
  };
  EXPECT_EQ(result({"1", "2"}), "");
  EXPECT_THAT(result({"1"}), HasSubstr("lost"));
  EXPECT_THAT(result({"2", "1"}), HasSubstr("reordered"));
  EXPECT_THAT(result({"1", "2", "2"}), HasSubstr("twice"));
}

}  // namespace
}  // namespace fairlane::testing
