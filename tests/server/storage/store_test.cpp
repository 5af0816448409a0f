// Space, damage and the directory, on the fake file system.
#include <set>

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "server/storage/repair/check.hpp"
#include "server/storage/repair/integrity_report.hpp"
#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using storage::CheckResult;
using storage::DataDirectory;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

const model::QueueConfig config{
    .name = "q", .storage = model::Storage::durable, .max_bytes = 1 << 30, .ack_timeout = 12h};
const std::string folder = std::string(data_path) + "/queues/q/";

std::optional<model::Reason> publish(Rig& rig, const std::string& source,
                                     const std::vector<std::string>& payloads) {
  return rig.publish(make_publication(source, payloads));
}

// Acks all but the source "stuck", and returns how many.
std::size_t drain(Rig& rig, std::size_t most = SIZE_MAX) {
  TestConsumer consumer(rig, 10);
  std::size_t acked = 0;
  while (acked < most && (rig.step() || !consumer.held.empty())) {
    if (consumer.held.empty()) continue;
    const auto [tag, held] = *consumer.held.begin();
    if (held.message.source == "stuck") {
      consumer.nack(tag, 12h);
    } else {
      consumer.ack(tag);
      ++acked;
    }
  }
  rig.settle();
  return acked;
}

TEST(Space, IsReclaimedAroundAStuckSourceInEverySegment) {
  FakeFileSystem files;
  Rig rig(files, config, 16 << 10);
  for (int round = 0; round < 20; ++round) {
    for (int i = 0; i < 10; ++i) {
      publish(rig, "stuck", {"x"});
      publish(rig, "s", std::vector<std::string>(10, std::string(1000, 'x')));
    }
    EXPECT_EQ(drain(rig), 100);
  }
  EXPECT_LT(rig.store().disk_bytes(), 40'000) << "of 2 MB";
  EXPECT_LT(files.list(folder).size(), 12);
  EXPECT_EQ(restart_and_read(*files.after_power_cut()).at("q").messages.size(), 200);
}

TEST(Space, FullDiskRefusesPublishesUntilConsumersFreeIt) {
  FakeFileSystem files;
  files.capacity = 1 << 20;
  Rig rig(files, config, 0);
  for (int round = 0; round < 3; ++round) {
    std::size_t stored = 0;
    std::optional<model::Reason> refusal;
    for (; !(refusal = publish(rig, stored % 20 == 0 ? "stuck" : "s", {std::string(2000, 'x')})); ++stored) {
    }
    EXPECT_EQ(refusal, model::Reason::disk_full);
    EXPECT_GT(stored, 250);
    EXPECT_EQ(drain(rig), stored - (stored + 19) / 20);
  }
}

TEST(Space, ReserveLetsAcksInWhenAnotherProgramHasFilledTheDisk) {
  FakeFileSystem files;
  files.capacity = 1 << 20;
  Rig rig(files, config, 0);
  for (int i = 0; i < 150; ++i) publish(rig, "s", {std::string(2000, 'x')});
  files.capacity = files.used_bytes();
  EXPECT_EQ(publish(rig, "s", {"x"}), model::Reason::disk_full);
  EXPECT_EQ(restart_and_read(*files.after_kill()).at("q").messages.size(), 150);
  EXPECT_EQ(drain(rig), 150);
  EXPECT_EQ(publish(rig, "s", {"x"}), std::nullopt);
}

TEST(Space, IsReclaimedAfterAPurgeAndAfterTheLastGroupThatNeedsIt) {
  FakeFileSystem files;
  model::QueueConfig two_groups = config;
  two_groups.groups["audit"] = two_groups.next_group++;
  Rig rig(files, two_groups, 16 << 10);
  for (int i = 0; i < 100; ++i) {
    publish(rig, "kept", {"x"});
    publish(rig, "s", {std::string(3000, 'x')});
  }
  rig.queue().purge({"default", "c", "s"}, rig.now);
  rig.settle();
  EXPECT_GT(rig.store().disk_bytes(), 300'000);
  rig.reconfigure(config);
  rig.settle();
  EXPECT_LT(rig.store().disk_bytes(), 30'000);
  EXPECT_EQ(restart_and_read(*files.after_power_cut()).at("q").messages.size(), 100);
}

TEST(Directory, EverySettingOfAQueueIsStored) {
  const model::QueueConfig full{"q",
                                model::Ordering::relaxed,
                                model::Storage::memory,
                                5,
                                6s,
                                {{"a", 7}},
                                "lanes",
                                {{"g", 8}, {"h", 0}},
                                9,
                                10,
                                "dead",
                                model::OnMaxAttempts::halt,
                                11s,
                                {{"b", {12, 13, 14}}, {"free", {}}},
                                {15, 16, 17},
                                18,
                                "creator",
                                19,
                                20,
                                {{{"", 4}, {"a", 1}}, {"g"}}};
  FakeFileSystem files;
  {
    DataDirectory directory(files, directory_options(), DataDirectory::Use::serve);
    storage::QueueStore(directory, full, 1).define();
  }
  EXPECT_EQ(restart_and_read(files).at("q").config, full);
}

TEST(Directory, SecondBrokerIsRefused) {
  FakeFileSystem files;
  const Rig first(files, config);
  EXPECT_THAT([&] { restart_and_read(files); },
              ThrowsMessage<storage::Error>(HasSubstr("another fairlaned")));
}

TEST(Directory, NoNameReachesOutside) {
  FakeFileSystem files;
  const DataDirectory directory(files, directory_options(), DataDirectory::Use::serve);
  for (const std::string& name :
       std::vector<std::string>{"", ".", "..", "../x", "a/b", "/etc", ".scratch-q", {"a\0b", 3}})
    EXPECT_THROW(directory.queue_path(name), storage::Error) << name;
}

TEST(Directory, QueueIsWholeOrGoneAtEveryPointOfItsRemovalAndReturn) {
  FakeFileSystem files;
  Rig rig(files, config);
  for (int i = 0; i < 10; ++i) publish(rig, "s", {std::string(500, 'x')});
  model::QueueConfig successor = config;
  successor.storage = model::Storage::memory;
  std::set<std::string> allowed{"old", "none"};
  std::set<std::string> seen;
  files.before_change = [&] {
    for (int i = 0; i < 10; ++i) {
      const auto queues = restart_and_read(*files.after_power_cut());
      const std::string state = queues.empty()                         ? "none"
                                : queues.at("q").messages.size() == 10 ? "old"
                                : queues.at("q").config == successor   ? "new"
                                                                       : "broken";
      EXPECT_THAT(allowed, ::testing::Contains(*seen.insert(state).first));
    }
  };
  rig.store().remove();
  allowed = {"none", "new"};
  storage::QueueStore(rig.directory, successor, 7).define();
  allowed = {"new"};
  files.before_change();
  EXPECT_EQ(seen.size(), 3);
}

// A queue with a merged segment, indexed ones, one without an index, acks and attempts.
class Damage : public ::testing::Test {
 protected:
  Damage() {
    Rig rig(sound_, config, 512);
    const auto fill = [&](int count) {
      for (int i = 0; i < count; ++i, ++number_)
        publish(rig, number_ % 7 == 0 ? "stuck" : "s", {fmt::format("{:030}", number_), "second"});
    };
    fill(12);
    drain(rig);
    fill(5);
    drain(rig, 3);
    fill(5);
    original_ = restart_and_read(*sound_.after_kill()).at("q");
  }

  static std::pair<CheckResult, std::string> offline(FakeFileSystem& files, bool repair) {
    DataDirectory directory(files, directory_options(), DataDirectory::Use::examine);
    std::string report;
    const auto print = [&](const std::string& lines) { report += lines; };
    const CheckResult result =
        repair ? storage::repair_queues(directory, config, print) : storage::check_queues(directory, print);
    return {result, report};
  }

  static std::set<std::uint64_t> reported_lost(FakeFileSystem& files) {
    DataDirectory directory(files, directory_options(), DataDirectory::Use::examine);
    std::set<std::uint64_t> ids;
    for (const core::Span& span : storage::check_integrity(directory, "q").lost) {
      for (std::uint64_t i = 0; i < span.count; ++i) ids.insert(span.first.value + i);
    }
    return ids;
  }

  // Returns true if the change counted as damage, and false if it was harmless.
  bool expect_handled(FakeFileSystem& files, const std::string& path, bool ends_unknown = false) {
    const auto before = files.contents();
    const auto [result, report] = offline(files, false);
    EXPECT_EQ(files.contents(), before);
    try {
      EXPECT_EQ(restart_and_read(*files.after_kill()).at("q"), original_) << "damage was passed over";
      if (result == CheckResult::sound) return false;
    } catch (const storage::Error& error) {
      EXPECT_EQ(error.kind(), storage::Error::Kind::damaged) << error.what();
      EXPECT_THAT(error.what(), HasSubstr(" at offset "));
    }
    EXPECT_EQ(result, CheckResult::damaged) << report;

    const std::set<std::uint64_t> lost = reported_lost(files);
    EXPECT_EQ(offline(files, true).first, CheckResult::sound);
    const Contents repaired = restart_and_read(*files.after_power_cut()).at("q");
    EXPECT_EQ(repaired.config, original_.config);
    EXPECT_GE(repaired.next_id, original_.next_id);
    for (const auto& [id, message] : original_.messages) {
      const bool kept = repaired.messages.contains(id);
      EXPECT_TRUE(kept != lost.contains(id) || (ends_unknown && !kept)) << "id " << id << "\n" << report;
      EXPECT_TRUE(!kept || repaired.messages.at(id).payload == message.payload);
    }
    if (report.find("any acks") == std::string::npos) {
      EXPECT_EQ(repaired.messages.size() + lost.size(), original_.messages.size()) << report;
    }
    if (before.contains(path)) {
      const auto after = files.contents();
      const std::string copy = std::string(data_path) + "/damaged/q.1/" + path.substr(folder.size());
      EXPECT_EQ(after.at(after.contains(copy) ? copy : path), before.at(path));
    }
    return true;
  }

  std::vector<std::string> paths(std::string_view suffix) {
    std::vector<std::string> found;
    for (const std::string& name : sound_.list(folder)) {
      if (name.ends_with(suffix)) found.push_back(folder + name);
    }
    return found;
  }

  std::unique_ptr<FakeFileSystem> changed(const std::string& path,
                                          const std::function<void(std::string&)>& change) {
    std::unique_ptr<FakeFileSystem> files = sound_.after_kill();
    std::string bytes = files->contents().at(path);
    change(bytes);
    files->overwrite(path, bytes);
    return files;
  }

  FakeFileSystem sound_;
  int number_ = 0;
  Contents original_;
};

TEST_F(Damage, EveryFlippedByteIsReportedOrCostsNothing) {
  ASSERT_FALSE(paths(".idx").empty());
  ASSERT_GT(paths(".log").size(), paths(".idx").size() + 1);
  for (const std::string& path : paths("")) {
    const std::size_t size = sound_.contents().at(path).size();
    for (std::size_t at = 0; at < size && !HasFailure(); ++at) {
      SCOPED_TRACE(fmt::format("{} at {}", path, at));
      const auto files =
          changed(path, [&](std::string& bytes) { bytes[at] = static_cast<char>(bytes[at] ^ 1 << at % 8); });
      const bool harmless =
          path.ends_with(".idx") || (path.ends_with(".log") && at >= size - storage::marker_size);
      if (!harmless) {
        EXPECT_THAT(offline(*files, false).second, HasSubstr(path + " at offset "));
      }
      EXPECT_NE(expect_handled(*files, path), harmless);
    }
  }
}

TEST_F(Damage, ZeroedStretchesAreReportedWithWhatTheyCost) {
  for (const std::string& path : paths(".log")) {
    for (std::size_t at = 0;
         at + 100 + storage::marker_size <= sound_.contents().at(path).size() && !HasFailure(); at += 23) {
      SCOPED_TRACE(fmt::format("{} at {}", path, at));
      EXPECT_TRUE(expect_handled(
          *changed(path, [&](std::string& bytes) { bytes.replace(at, 100, 100, '\0'); }), path));
    }
  }
}

TEST_F(Damage, MissingFilesAreReported) {
  for (const std::string& path : paths("")) {
    SCOPED_TRACE(path);
    const auto files = sound_.after_kill();
    files->remove(path);
    EXPECT_NE(expect_handled(*files, path, path == paths(".log").back()), path.ends_with(".idx"));
  }
}

TEST_F(Damage, OlderSegmentThatIsCutShortIsReportedIfMessagesAreGone) {
  const std::string path = paths(".log").end()[-2];
  int reported = 0;
  for (std::size_t size = 0; size < sound_.contents().at(path).size() && !HasFailure(); ++size) {
    SCOPED_TRACE(size);
    const auto files = changed(path, [&](std::string& bytes) { bytes.resize(size); });
    const std::string report = offline(*files, false).second;
    if (!expect_handled(*files, path)) continue;
    ++reported;
    EXPECT_THAT(report, HasSubstr("damage: " + path + " at offset "));
  }
  EXPECT_GT(reported, 300);
}

TEST_F(Damage, TornTailIsCutOffOnDisk) {
  const std::string head = paths(".log").back();
  const auto files = changed(head, [](std::string& bytes) { bytes += bytes.substr(24, 100); });
  EXPECT_EQ(restart_and_read(*files).at("q"), original_);
  EXPECT_EQ(files->contents().at(head), sound_.contents().at(head));
}

TEST_F(Damage, DamagedQueueIsLeftAsItIs) {
  const auto files = changed(paths(".log").back(), [](std::string& bytes) { ++bytes[60]; });
  const auto before = files->contents();
  EXPECT_THROW(restart_and_read(*files), storage::Error);
  EXPECT_EQ(files->contents(), before);
}

TEST_F(Damage, UnknownVersionIsRefusedUntouched) {
  for (const std::string& path :
       {std::string(data_path) + "/FORMAT", folder + "definition", paths(".log").front()}) {
    const auto files = changed(path, [](std::string& bytes) {
      bytes = bytes.size() < 20 ? "fairlane-data 3\n"
                                : bytes.replace(8, 16, std::string("\3\0\0\0later layout", 16));
    });
    const auto before = files->contents();
    EXPECT_THAT([&] { restart_and_read(*files); },
                ThrowsMessage<storage::Error>(HasSubstr("format version")));
    if (!path.ends_with("FORMAT")) {
      EXPECT_EQ(offline(*files, true).first, CheckResult::unknown);
    }
    EXPECT_EQ(files->contents(), before);
  }
}

TEST_F(Damage, RepairCanBeRunAgainAfterACrashAtAnyPoint) {
  for (const std::string& path : paths(".log")) {
    const auto files = changed(path, [](std::string& bytes) { ++bytes[bytes.size() / 2]; });
    const auto undisturbed = files->after_kill();
    offline(*undisturbed, true);
    const Contents expected = restart_and_read(*undisturbed).at("q");
    files->before_change = [&] {
      const auto crashed = files->after_power_cut();
      EXPECT_EQ(offline(*crashed, true).first, CheckResult::sound);
      EXPECT_EQ(restart_and_read(*crashed).at("q"), expected);
    };
    EXPECT_EQ(offline(*files, true).first, CheckResult::sound);
  }
}

TEST(IdSet, BehavesLikeASetOfSingleIds) {
  std::mt19937_64 random(1);
  core::IdSet ids;
  std::set<std::uint64_t> expected;
  for (int round = 0; round < 300; ++round) {
    const std::uint64_t first = (1ULL << 40) + random() % 4000;
    const std::uint64_t count = random() % (round % 8 < 2 ? 1500 : 70);
    round % 2 == 0 ? ids.insert({first}, count) : ids.erase({first}, count);
    for (std::uint64_t id = first; id < first + count; ++id)
      round % 2 == 0 ? void(expected.insert(id)) : void(expected.erase(id));

    std::vector<std::uint64_t> found;
    for (const core::Span& span : core::IdSet::decode(ids.encode()).spans({first - 500}, {first + 900})) {
      for (std::uint64_t i = 0; i < span.count; ++i) found.push_back(span.first.value + i);
    }
    ASSERT_EQ(found, std::vector(expected.lower_bound(first - 500), expected.lower_bound(first + 900)));
  }
}

}  // namespace
}  // namespace fairlane::testing
