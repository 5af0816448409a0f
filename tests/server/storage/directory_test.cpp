// The upgrade of a data directory, and its catalog, on the fake file system.
#include <filesystem>
#include <fstream>
#include <iterator>

#include <gmock/gmock.h>

#include "server/storage/directory/catalog.hpp"
#include "server/storage/repair/check.hpp"
#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using storage::CheckResult;
using storage::DataDirectory;
using ::testing::HasSubstr;
using ::testing::ThrowsMessage;

const std::string root = data_path;
const model::QueueConfig weighted{.name = "q",
                                  .storage = model::Storage::durable,
                                  .max_bytes = 1 << 30,
                                  .ack_timeout = std::chrono::hours(1),
                                  .weights = {{"a", 2}}};

CheckResult examine(FakeFileSystem& files, bool repair) {
  DataDirectory directory(files, directory_options(), DataDirectory::Use::examine);
  const auto print = [](const std::string&) {};
  return repair ? repair_queues(directory, weighted, print) : check_queues(directory, print);
}

void copy_folder(const std::filesystem::path& from, FakeFileSystem& files, const std::string& to) {
  files.make_directory(to);
  for (const auto& entry : std::filesystem::directory_iterator(from)) {
    const std::string path = to + "/" + entry.path().filename().string();
    if (entry.is_directory()) {
      copy_folder(entry.path(), files, path);
      continue;
    }
    std::ifstream file(entry.path(), std::ios::binary);
    files.open(path, FakeFileSystem::Mode::create_or_empty);
    files.overwrite(path, {std::istreambuf_iterator<char>(file), {}});
  }
  files.sync_directory(to);
}

class Upgrade : public ::testing::Test {
 protected:
  Upgrade() {
    files_.make_directory("/var");
    copy_folder(FIXTURES "/version-1-groups", files_, root);
    for (const char* path : {"/", "/var"}) files_.sync_directory(path);
  }

  static bool is_version_1(const std::string& bytes) {
    return bytes == "fairlane-data 1\n" || bytes.starts_with(std::string("FAIRLANE\1\0", 10));
  }

  // A fairlaned of version 1 goes by FORMAT.
  static void expect_no_newer_file_under_version_1(const FakeFileSystem& files) {
    const auto contents = files.contents();
    if (!is_version_1(contents.at(root + "/FORMAT"))) return;
    for (const auto& [path, bytes] : contents) {
      EXPECT_TRUE(!path.starts_with(root + "/queues") || is_version_1(bytes)) << path;
    }
  }

  FakeFileSystem files_;
};

TEST_F(Upgrade, KeepsEverythingAfterACrashAtAnyPoint) {
  const auto expected = restart_and_read(*files_.after_kill());
  ASSERT_EQ(expected.at("q").others.size(), 12);
  int crashes = 0;
  files_.before_change = [&] {
    for (int i = 0; i < 4; ++i, ++crashes) {
      const auto crashed = i == 0 ? files_.after_kill() : files_.after_power_cut();
      expect_no_newer_file_under_version_1(*crashed);
      EXPECT_EQ(examine(*crashed, false), CheckResult::sound);
      EXPECT_EQ(restart_and_read(*crashed), expected);
    }
  };
  EXPECT_EQ(restart_and_read(files_), expected);
  EXPECT_GT(crashes, 40);

  const auto contents = files_.after_power_cut()->contents();
  EXPECT_EQ(contents.at(root + "/FORMAT"), "fairlane-data 2\n");
  for (const auto& entry : expected) {
    EXPECT_FALSE(is_version_1(contents.at(root + "/queues/" + entry.first + "/definition")));
    EXPECT_TRUE(contents.contains(root + "/catalog/" + entry.first + ".def"));
  }
}

TEST_F(Upgrade, LetsMessagesAgeThatAWrongClockHasDatedAhead) {
  Rig rig(files_, weighted, 1024, {1, {}});
  rig.now.steady += std::chrono::minutes(5);
  EXPECT_EQ(rig.queue().stats(rig.now).groups.at(0).clients.at(0).oldest_wait, std::chrono::minutes(5));
}

TEST_F(Upgrade, WorksOnAFullDisk) {
  const auto expected = restart_and_read(*files_.after_kill());
  files_.hold_space(root + "/reserve", 100);
  files_.capacity = files_.used_bytes();
  EXPECT_EQ(restart_and_read(files_), expected);
}

TEST_F(Upgrade, IsLeftOutByCheckAndByARepairThatFindsNothing) {
  const auto before = files_.contents();
  EXPECT_EQ(examine(files_, false), CheckResult::sound);
  EXPECT_EQ(examine(files_, true), CheckResult::sound);
  EXPECT_EQ(files_.contents(), before);
}

TEST_F(Upgrade, ComesBeforeARepairsFirstChange) {
  const std::string path = root + "/queues/q/definition";
  std::string bytes = files_.contents().at(path);
  ++bytes.back();
  files_.overwrite(path, bytes);
  files_.before_change = [&] { expect_no_newer_file_under_version_1(*files_.after_power_cut()); };
  EXPECT_EQ(examine(files_, true), CheckResult::sound);
  EXPECT_EQ(files_.contents().at(root + "/FORMAT"), "fairlane-data 2\n");
}

TEST(Catalog, MissingFolderIsReportedUntilARepairBringsBackTheLatestDefinition) {
  FakeFileSystem files;
  model::QueueConfig latest = weighted;
  latest.groups["audit"] = latest.next_group++;
  {
    Rig rig(files, weighted);
    ASSERT_TRUE(rig.reconfigure(latest));
    rig.directory.remove_folder(rig.directory.queue_path("q"));
  }
  EXPECT_THAT([&] { restart_and_read(files); },
              ThrowsMessage<storage::Error>(HasSubstr("queues/q is missing")));
  EXPECT_EQ(examine(files, false), CheckResult::damaged);
  files.before_change = [&] {
    const auto crashed = files.after_power_cut();
    EXPECT_EQ(examine(*crashed, true), CheckResult::sound);
    EXPECT_EQ(restart_and_read(*crashed).at("q").config, latest);
  };
  EXPECT_EQ(examine(files, true), CheckResult::sound);
  EXPECT_EQ(restart_and_read(files).at("q").config, latest);
}

TEST(Catalog, DamagedEntryIsWrittenAgain) {
  FakeFileSystem files;
  Rig(files, weighted).store().define();
  const auto sound = files.contents();
  const std::string path = root + "/catalog/q.def";
  for (const std::string& bytes :
       {std::string(), sound.at(path).substr(0, 90), std::string(sound.at(path)).replace(8, 16, 16, 'x')}) {
    files.overwrite(path, bytes);
    EXPECT_EQ(restart_and_read(files).at("q").config, weighted);
    EXPECT_EQ(files.contents(), sound);
  }
}

}  // namespace
}  // namespace fairlane::testing
