// Most records are encoded by hand. These tests check that records.proto describes exactly what is stored.
#include <filesystem>
#include <fstream>
#include <iterator>
#include <set>

#include <absl/strings/escaping.h>
#include <fairlane/storage/v1/records.pb.h>
#include <gmock/gmock.h>
#include <google/protobuf/descriptor.pb.h>
#include <google/protobuf/dynamic_message.h>

#include "server/storage/directory/segment_name.hpp"
#include "server/storage/format/definition_record.hpp"
#include "server/storage/format/records.hpp"
#include "tests/server/storage/rig.hpp"

namespace fairlane::testing {
namespace {

using namespace std::chrono_literals;
using storage::RecordType;
using ::testing::IsEmpty;
namespace protobuf = google::protobuf;

using FilesByPath = std::map<std::string, std::string>;

model::QueueConfig config_with_every_setting() {
  return {.name = "q",
          .storage = model::Storage::durable,
          .max_bytes = 1 << 30,
          .ack_timeout = 12h,
          .weights = {{"c", 2}, {"zero", 0}},
          .engine = "lanes",
          .max_attempts = 10,
          .dead_letter_queue = "dead",
          .on_max_attempts = model::OnMaxAttempts::halt,
          .message_ttl = 1000h,
          .quotas = {{"free", {}}, {"other", {1, 2, 3}}},
          .default_quota = {0, 1 << 20, 0},
          .numa_node = 0,
          .creator = "creator",
          .partitions = 3,
          .generation = 77,
          .declared = {.keys = {{"c", model::Declared::weight}, {"unlisted", model::Declared::quota}},
                       .groups = {"default"}}};
}

// In a second queue, which has only default settings.
void store_part_of_a_request(storage::DataDirectory& directory) {
  core::Publication part;
  part.producer_id = "p";
  part.sequence = 1;
  part.part = {.offset = 5, .last = false};
  core::Commit commit{.groups = {{0}}};
  commit.requests.push_back({"c", std::move(part)});
  storage::QueueStore(directory, {.name = "plain", .storage = model::Storage::durable}, 0).commit(commit);
}

// Runs a fixed workload that uses every kind of record, and returns the files as they are after each stage.
std::vector<FilesByPath> run_schema_workload() {
  FakeFileSystem files;
  std::vector<FilesByPath> stages;
  model::QueueConfig config = config_with_every_setting();
  Rig rig(files, config);
  store_part_of_a_request(rig.directory);
  const auto end_stage = [&] {
    rig.pass(20ms);
    stages.push_back(files.contents());
    rig.settle();
    stages.push_back(files.contents());
  };

  std::uint64_t sequence = 0;
  const auto publish_and_consume = [&] {
    for (int round = 0; round < 12; ++round) {
      core::Publication publication;
      publication.producer_id = "p";
      publication.sequence = ++sequence;
      publication.add("stuck", make_run({"small"}));
      publication.add("s", make_run({std::string(300, 'x'), ""}), 1ms);
      EXPECT_EQ(rig.publish(std::move(publication)), std::nullopt);
    }
    end_stage();
    TestConsumer consumer(rig, 10);
    for (rig.pass(1s); !consumer.held.empty(); rig.pass(0s)) {
      const auto [tag, held] = *consumer.held.begin();
      held.message.source == "stuck" ? consumer.nack(tag, 1h, "no route") : consumer.ack(tag);
    }
    end_stage();
  };

  publish_and_consume();
  // With a second group the groups get entries of their own, and a step of the wall clock adds its fields.
  config.groups["audit"] = config.next_group++;
  EXPECT_TRUE(rig.reconfigure(config));
  rig.now.wall += 2h;
  publish_and_consume();
  return stages;
}

std::string read_real_file(const std::filesystem::path& path) {
  std::ifstream file(path, std::ios::binary);
  return {std::istreambuf_iterator<char>(file), {}};
}

FilesByPath read_fixture_files() {
  FilesByPath files;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(FIXTURES)) {
    if (entry.is_regular_file()) files[entry.path()] = read_real_file(entry.path());
  }
  return files;
}

using VisitRecord = std::function<void(const storage::Record&)>;

// Passes over files that hold no records.
void for_each_record(const FilesByPath& contents, const VisitRecord& visit) {
  for (const auto& [path, bytes] : contents) {
    if (!bytes.starts_with("FAIRLANE")) continue;
    SCOPED_TRACE(path);
    FakeFileSystem files;
    files.open("/file", FakeFileSystem::Mode::create_or_empty);
    files.overwrite("/file", bytes);
    const std::uint64_t salt = storage::RecordReader(files, "/file", 0).salt().value();
    const auto segment = storage::SegmentName::parse(std::filesystem::path(path).stem().string() + ".log");
    storage::RecordReader reader(files, "/file", segment ? storage::checksum_seed(salt, segment->last) : 0);
    for (std::uint64_t offset = storage::file_header_size; offset < reader.size();) {
      const std::optional<storage::Record> record = reader.read(offset);
      ASSERT_TRUE(record) << "at offset " << offset;
      visit(*record);
      offset = record->end();
    }
  }
}

// The generated class for the body of a record. Null for a sync marker or a seal, which are not protobuf.
std::unique_ptr<protobuf::MessageLite> new_body(RecordType type) {
  switch (type) {
    case RecordType::definition:
      return std::make_unique<storage::v1::DefinitionRecord>();
    case RecordType::snapshot:
    case RecordType::commit:
      return std::make_unique<storage::v1::StateRecord>();
    case RecordType::run:
      return std::make_unique<storage::v1::RunRecord>();
    case RecordType::index:
      return std::make_unique<storage::v1::IndexRecord>();
    case RecordType::sync_marker:
    case RecordType::seal:
      break;
  }
  return nullptr;
}

// The generated classes use the lite runtime, which cannot list fields. So each body is also parsed into a
// dynamic message, whose type comes from the descriptors that protoc has made of the same file.
class Schema : public ::testing::Test {
 protected:
  void SetUp() override {
    protobuf::FileDescriptorSet descriptors;
    ASSERT_TRUE(descriptors.ParseFromString(read_real_file(RECORD_DESCRIPTORS)));
    const protobuf::FileDescriptor* file = pool_.BuildFile(descriptors.file(0));
    ASSERT_NE(file, nullptr);
    for (int i = 0; i < file->message_type_count(); ++i) add_fields_of(*file->message_type(i));
  }

  void expect_no_unknown_fields(const FilesByPath& files) {
    for_each_record(files, [&](const storage::Record& record) {
      types_seen_.insert(record.type);
      const std::unique_ptr<protobuf::MessageLite> generated = new_body(record.type);
      if (!generated) return;
      ASSERT_TRUE(generated->ParseFromString(std::string(record.body)));
      // The sizes differ if a field that is written as zero lacks `optional`, or if a list is not packed.
      EXPECT_EQ(generated->ByteSizeLong(), record.body.size());

      const protobuf::Descriptor* type = pool_.FindMessageTypeByName(generated->GetTypeName());
      const std::unique_ptr<protobuf::Message> dynamic(factory_.GetPrototype(type)->New());
      ASSERT_TRUE(dynamic->ParseFromString(std::string(record.body)));
      visit_fields(*dynamic);
    });
  }

  bool saw_every_type() const { return types_seen_.size() == static_cast<std::size_t>(RecordType::index); }

  // The fields of the schema that no record has had so far.
  std::set<std::string> unused_fields_;

 private:
  void add_fields_of(const protobuf::Descriptor& type) {
    for (int i = 0; i < type.field_count(); ++i) unused_fields_.emplace(type.field(i)->full_name());
    for (int i = 0; i < type.nested_type_count(); ++i) add_fields_of(*type.nested_type(i));
  }

  void visit_fields(const protobuf::Message& message) {
    const protobuf::Reflection& reflection = *message.GetReflection();
    EXPECT_TRUE(reflection.GetUnknownFields(message).empty()) << message.GetTypeName();
    std::vector<const protobuf::FieldDescriptor*> fields;
    reflection.ListFields(message, &fields);
    for (const protobuf::FieldDescriptor* field : fields) {
      unused_fields_.erase(std::string(field->full_name()));
      if (field->message_type() == nullptr) continue;
      if (!field->is_repeated()) {
        visit_fields(reflection.GetMessage(message, field));
        continue;
      }
      for (int i = 0; i < reflection.FieldSize(message, field); ++i)
        visit_fields(reflection.GetRepeatedMessage(message, field, i));
    }
  }

  protobuf::DescriptorPool pool_;
  protobuf::DynamicMessageFactory factory_;
  std::set<RecordType> types_seen_;
};

TEST_F(Schema, HasEveryFieldThatTheStoreWritesAndNoOther) {
  for (const FilesByPath& files : run_schema_workload()) expect_no_unknown_fields(files);
  EXPECT_TRUE(saw_every_type());
  EXPECT_THAT(unused_fields_, IsEmpty());
}

TEST_F(Schema, HasEveryFieldOfVersion1) {
  expect_no_unknown_fields(read_fixture_files());
  EXPECT_TRUE(saw_every_type());
}

TEST_F(Schema, DefinitionHasTheBytesOfVersion2) {
  EXPECT_EQ(
      absl::BytesToHexString(storage::encode_definition(config_with_every_setting(), 0x5A17'5A17'5A17'5A17)),
      "0897b4ddd0f5c2d68b5a100118022080808080042880809ec5a4e90932050a0163100232080a047a65726f1000"
      "3a056c616e6573420b0a0764656661756c7410004801500a5a04646561646001688080c489e5c5b20672081000"
      "188080402000720c0a0466726565100018002000720d0a056f746865721001180220037a0763726561746f7282"
      "010208008a0104084d100392010c0a08756e6c69737465641002a20104010000009a010764656661756c74");
}

// The broker's reflection service answers from this pool.
TEST_F(Schema, IsNotVisibleToReflection) {
  EXPECT_EQ(protobuf::DescriptorPool::generated_pool()->FindFileByName("fairlane/storage/v1/records.proto"),
            nullptr);
}

}  // namespace
}  // namespace fairlane::testing
