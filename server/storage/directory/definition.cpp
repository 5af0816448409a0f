#include "server/storage/directory/definition.hpp"

#include "server/storage/format/definition_record.hpp"

namespace fairlane::storage {
namespace {

constexpr int copies = 2;
// The seed cannot depend on the salt, because this is the file that the salt is read from.
constexpr ChecksumSeed definition_seed = 0;

void read_copies(RecordReader& reader, const std::string& name, Definition& found) {
  const auto note = [&](std::uint64_t offset, std::string_view what) {
    if (!found.damage) found.damage = Error::damage(reader.path(), offset, what);
  };
  found.salt = reader.salt();
  found.version = reader.version();
  if (!found.salt) note(0, "the file's header is damaged");
  std::uint64_t offset = file_header_size;
  for (int intact = 0; intact < copies || offset < reader.size();) {
    const std::optional<Record> record = reader.read(offset);
    if (record && record->type == RecordType::definition) {
      ++intact;
      found.config = decode_definition(record->body, name);
      found.salt = salt_of_definition(record->body);
      offset = record->end();
      continue;
    }
    note(offset, "a copy of the definition is damaged");
    if (offset >= reader.size()) return;
    offset = reader.find_record(offset + 1);
  }
}

}  // namespace

Definition read_definition(const QueueFolder& folder, const std::string& name, const std::string& file) {
  Definition found;
  try {
    RecordReader reader(*folder.files, folder.path_of(file), definition_seed);
    read_copies(reader, name, found);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::damaged) throw;
    found.damage = error;
  }
  return found;
}

void write_definition(const QueueFolder& folder, const model::QueueConfig& config, const std::string& file) {
  RecordWriter writer = folder.begin_file(file, definition_seed);
  const std::string body = encode_definition(config, folder.salt);
  for (int copy = 0; copy < copies; ++copy) writer.add(RecordType::definition, body);
  folder.finish_file(file, writer);
}

}  // namespace fairlane::storage
