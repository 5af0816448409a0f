// A queue's files through check, recovery, maintenance and repair. The input is a protobuf message, so that
// the mutator reaches into the records' bodies, and the checksums are made afterwards:
//
//   1 files    {1 name, 2 records {1 type, 2 body}}     without any, those that a real queue has written
//   2 damage   {1 which file, 2 offset, 3 bits to flip, 4 bytes to flip them in, 5: 1 cuts, 2 deletes}
//
// Any files must end in a result or a storage::Error. A real queue's, however damaged, must also never yield
// a wrong message, and must be repairable.
#include <algorithm>

#include <fairlane/storage/v1/records.pb.h>

#include "common/fields.hpp"
#include "server/storage/directory/segment_name.hpp"
#include "server/storage/format/records.hpp"
#include "server/storage/repair/check.hpp"
#include "tests/fuzz/expect.hpp"
#include "tests/fuzz/target.hpp"
#include "tests/server/storage/rig.hpp"

namespace fairlane::fuzz {
namespace {

using storage::CheckResult;
using storage::DataDirectory;
using storage::RecordType;
using testing::FakeFileSystem;

const std::string queue_folder = std::string(testing::data_path) + "/queues/q/";
// The one that a Rig gives its queue.
constexpr std::uint64_t rig_salt = 0x5A17'5A17'5A17'5A17;

model::QueueConfig stored_config() {
  model::QueueConfig config{.name = "q",
                            .storage = model::Storage::durable,
                            .max_bytes = 1 << 30,
                            .ack_timeout = std::chrono::hours(12)};
  config.weights["c"] = 2;
  config.quotas["other"].backlog_bytes = 1 << 20;
  config.groups["audit"] = config.next_group++;
  config.declared = {{{"c", model::Declared::weight}}, {"audit"}};
  return config;
}

storage::ChecksumSeed seed_for(std::string name) {
  if (name.ends_with(".idx")) name.replace(name.size() - 3, 3, "log");
  const auto segment = storage::SegmentName::parse(name);
  return segment ? storage::checksum_seed(rig_salt, segment->last) : 0;
}

struct Genuine {
  // As an input.
  std::string files;
  // Every message that was published, acked or not.
  std::map<std::uint64_t, testing::Message> published;
};

void publish_and_settle(testing::Rig& rig, Genuine& genuine) {
  for (std::uint64_t round = 1; round <= 8; ++round) {
    const std::string source = round % 3 == 0 ? "s" : "t";
    std::vector<std::string> payloads;
    for (int i = 0; i < 3; ++i) {
      const std::uint64_t id = genuine.published.size() + 1;
      genuine.published[id] = {"c", source, payloads.emplace_back("message " + std::to_string(id))};
    }
    core::Publication publication = testing::make_publication(source, payloads);
    publication.producer_id = "p";
    publication.sequence = round;
    expect(!rig.publish(std::move(publication)), "a publish is refused");
  }
  testing::TestConsumer consumer(rig, 4);
  while (rig.step()) {
  }
  consumer.ack(consumer.held.begin()->first);
  consumer.nack(consumer.held.begin()->first, std::chrono::hours(1), "a reason");
  rig.settle();
}

// Several segments with their indexes, two groups, a producer, acks, and a failure with its retry time and
// reason.
const Genuine& genuine_queue() {
  static const Genuine made = [] {
    Genuine genuine;
    FakeFileSystem files;
    testing::Rig rig(files, stored_config(), 512);
    publish_and_settle(rig, genuine);
    for (const std::string& name : files.list(queue_folder)) {
      std::string file;
      wire::put(file, 1, name);
      storage::RecordReader reader(files, queue_folder + name, seed_for(name));
      for (auto record = reader.read(storage::file_header_size); record;
           record = reader.read(record->end())) {
        std::string entry;
        wire::put(entry, 1, static_cast<std::uint64_t>(record->type));
        wire::put(entry, 2, record->body);
        wire::put(file, 2, entry);
      }
      wire::put(genuine.files, 1, file);
    }
    return genuine;
  }();
  return made;
}

bool lists_files(std::string_view input) { return !wire::Fields(input).bytes(1).empty(); }

// A few bytes of a snapshot can rightly stand for billions of unacked messages, which take a bit each.
bool is_vast_snapshot(std::string_view body) {
  using storage::v1::GroupState;
  using storage::v1::StateRecord;
  const std::uint64_t next_id = wire::Fields(body).number(StateRecord::kNextIdFieldNumber);
  bool vast = false;
  const auto examine = [&](std::string_view group) {
    wire::for_each_tuple<3>(
        wire::Fields(group).bytes(GroupState::kUnackedFieldNumber),
        [&](const auto& words) { vast |= words[1] > 256 && words[1] <= next_id / 64 + 1; });
  };
  examine(body);
  wire::for_each_entry(body, StateRecord::kGroupsFieldNumber, examine);
  return vast;
}

void write_files(FakeFileSystem& files, std::string_view input) {
  const DataDirectory made(files, testing::directory_options(), DataDirectory::Use::serve);
  files.make_directory(made.queue_path("q"));
  wire::for_each_entry(input, 1, [&](std::string_view file) {
    const std::string name(wire::Fields(file).bytes(1));
    if (name.empty() || name == "." || name == ".." || name.find('/') != std::string::npos) return;
    storage::RecordWriter writer(files.open(queue_folder + name, FakeFileSystem::Mode::create_or_empty),
                                 seed_for(name), 0);
    writer.add_file_header(rig_salt);
    wire::for_each_entry(file, 2, [&](std::string_view entry) {
      const wire::Fields record(entry);
      const auto type = static_cast<RecordType>(record.number(1));
      if (type != RecordType::snapshot || !is_vast_snapshot(record.bytes(2)))
        writer.add(type, record.bytes(2));
    });
    writer.flush();
  });
}

void damage_files(FakeFileSystem& files, std::string_view input) {
  wire::for_each_entry(input, 2, [&](std::string_view entry) {
    const wire::Fields damage(entry);
    const std::vector<std::string> names = files.list(queue_folder);
    if (names.empty()) return;
    const std::string path = queue_folder + names[damage.number(1) % names.size()];
    if (damage.number(5) == 2) return files.remove(path);
    const auto file = files.open(path, FakeFileSystem::Mode::write);
    const std::uint64_t offset = damage.number(2) % (file->size() + 1);
    if (damage.number(5) == 1) return file->truncate(offset);
    std::string bytes(1 + damage.number(4) % 256, '\0');
    file->read(offset, bytes);
    for (char& byte : bytes) byte = static_cast<char>(byte ^ damage.number(3));
    file->write(offset, bytes);
  });
}

CheckResult examine_files(FakeFileSystem& files, bool repairs) {
  const auto print = [](const std::string& lines) {
    std::string joined = lines;
    std::ranges::replace(joined, '\n', ' ');
    expect_plain_line(joined);
  };
  DataDirectory directory(files, testing::directory_options(), DataDirectory::Use::examine);
  return repairs ? repair_queues(directory, stored_config(), print) : check_queues(directory, print);
}

// Whether a broker starts on them and can deliver every message.
bool serves(FakeFileSystem& files, bool is_genuine) {
  try {
    const testing::Contents found = testing::restart_and_read(files).at("q");
    if (!is_genuine) return true;
    for (const auto* group : {&found.messages, &found.others}) {
      for (auto [id, message] : *group) {
        expect(message.reason.empty() || message.reason == "a reason", "a reason is wrong");
        message = {message.client, message.source, message.payload};
        const auto sent = genuine_queue().published.find(id);
        expect(sent != genuine_queue().published.end() && sent->second == message, "a message is wrong");
      }
    }
    return true;
  } catch (const storage::Error& error) {
    expect_plain_line(error.what());
    return false;
  } catch (const testing::Violation& violation) {
    // An index is trusted for the sizes and sources of its runs.
    if (is_genuine || std::string_view(violation.what()) != "a source's totals are wrong") throw;
    return true;
  }
}

// Lets the queue take over what was recovered, and maintenance seal, index and compact it.
void run_maintenance(FakeFileSystem& files, bool is_genuine) {
  try {
    testing::Rig rig(files, stored_config(), 512);
    rig.settle();
  } catch (const storage::Error& error) {
    expect(!is_genuine, "maintenance fails on a sound queue", error.what());
  }
}

void run_storage(std::string_view input) {
  const bool is_genuine = !lists_files(input);
  FakeFileSystem files;
  write_files(files, is_genuine ? genuine_queue().files : input);
  damage_files(files, input);

  const auto before = files.contents();
  CheckResult result = examine_files(files, /*repairs=*/false);
  expect(files.contents() == before, "check has changed a file");
  if (result != CheckResult::sound) {
    serves(*files.after_kill(), is_genuine);
    // A damaged header can pass for one of another version, which is left alone.
    if (result == CheckResult::unknown) return;
    result = examine_files(files, /*repairs=*/true);
    expect(!is_genuine || result == CheckResult::sound, "a repair has failed");
  }
  const bool served = serves(files, is_genuine);
  expect(served || !is_genuine, "a broker refuses a queue that check calls sound");
  if (served) run_maintenance(files, is_genuine);
}

void mutate_storage(std::string& input, Mutator& mutator) {
  if (!lists_files(input) && mutator.one_in(4)) {
    input += genuine_queue().files;
  } else if (mutator.one_in(lists_files(input) ? 20 : 3)) {
    std::string damage;
    for (const std::uint32_t field : {1, 2, 3}) wire::put(damage, field, mutator.below(1024));
    if (mutator.one_in(2)) wire::put(damage, 4 + mutator.one_in(2), mutator.number());
    wire::put(input, 2, damage);
  } else {
    mutator.change_message(input);
  }
}

}  // namespace

const Target storage_target{"storage", run_storage, mutate_storage};

}  // namespace fairlane::fuzz
