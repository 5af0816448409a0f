#include "server/storage/repair/repair.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "server/storage/directory/catalog.hpp"
#include "server/storage/format/run_record.hpp"
#include "server/storage/log/appender.hpp"
#include "server/storage/queue_store.hpp"

namespace fairlane::storage {
namespace {

void copy_file(FileSystem& files, const std::string& from, const std::string& to) {
  const auto source = files.open(from, FileSystem::Mode::read);
  const auto copy = files.open(to, FileSystem::Mode::create_or_empty);
  std::string buffer(RecordReader::scan_bytes, '\0');
  std::uint64_t offset = 0;
  while (const std::size_t count = source->read(offset, buffer)) {
    copy->write(offset, std::string_view(buffer).substr(0, count));
    offset += count;
  }
  copy->sync();
}

std::string keep_originals(DataDirectory& directory, const QueueFolder& folder, const std::string& name,
                           const std::vector<std::string>& originals, const std::string& report_text) {
  FileSystem& files = directory.files();
  std::string path;
  for (int number = 1; path.empty() || files.is_directory(path); ++number)
    path = fmt::format("{}/damaged/{}.{}", directory.options().path, name, number);
  directory.make_directories(path);
  // An interrupted repair may have made the parent without syncing it.
  files.sync_directory(directory.options().path);

  for (const std::string& file : files.list(folder.path)) {
    if (std::count(originals.begin(), originals.end(), file) != 0)
      copy_file(files, folder.path_of(file), fmt::format("{}/{}", path, file));
  }
  const auto text = files.open(path + "/report.txt", FileSystem::Mode::create_or_empty);
  text->write(0, report_text);
  text->sync();
  files.sync_directory(path);
  return path;
}

// Rewrites a segment with only its intact runs that have unacked messages.
void rewrite(const IntegrityReport& report, const SegmentName& segment) {
  const QueueFolder& folder = report.folder;
  RecordReader reader = folder.open_reader(segment);
  RecordWriter writer = folder.begin_file(segment);
  model::MessageId end_id;
  std::uint64_t offset = file_header_size;
  while (const std::optional<Record> record = reader.read(reader.find_record(offset))) {
    offset = record->end();
    if (record->type != RecordType::run) continue;
    const RunRecord run = RunRecord::decode(record->body);
    if (report.state.unacked(run.first_id, run.end_id()).empty()) continue;
    writer.add(RecordType::run, record->body);
    end_id = run.end_id();
  }
  writer.add_marker(RecordType::seal, end_id);
  folder.files->remove(folder.path_of(segment.index_file()));
  folder.sync();
  folder.finish_file(segment.log_file(), writer);
}

}  // namespace

std::string repair(DataDirectory& directory, const IntegrityReport& report, model::QueueConfig defaults,
                   const std::string& report_text) {
  directory.prepare_for_writing();
  const QueueFolder& folder = report.folder;
  const std::vector<SegmentName>& segments = report.listing.segments;
  defaults.storage = segments.empty() ? defaults.storage : model::Storage::durable;
  // The groups' names were stored only in the definition, so they are named after their numbers.
  defaults.groups.clear();
  for (const auto& entry : report.state.groups()) {
    defaults
        .groups[entry.first == 0 ? std::string(model::default_group) : fmt::format("group-{}", entry.first)] =
        entry.first;
    defaults.next_group = entry.first + 1;
  }
  const model::QueueConfig config = report.config.value_or(defaults);

  // The head is always rewritten, because a new head will follow it.
  std::vector<SegmentName> rewritten = report.damaged_segments;
  if (!segments.empty() && std::count(rewritten.begin(), rewritten.end(), segments.back()) == 0)
    rewritten.push_back(segments.back());
  std::vector<std::string> originals;
  if (report.definition_damaged) originals.emplace_back(definition_file);
  for (const SegmentName& segment : rewritten) originals.push_back(segment.log_file());
  for (const SegmentName& segment : report.listing.replaced) originals.push_back(segment.log_file());
  std::string kept = keep_originals(directory, folder, defaults.name, originals, report_text);

  if (config.storage == model::Storage::durable) {
    create_segment(folder, segments.empty() ? 1 : segments.back().last + 1, report.state);
    folder.sync();
    for (const SegmentName& segment : rewritten) rewrite(report, segment);
  }
  if (report.definition_damaged) write_definition(folder, config);
  folder.sync();
  return kept;
}

void replace_missing_folder(DataDirectory& directory, model::QueueConfig defaults) {
  directory.prepare_for_writing();
  defaults.storage = model::Storage::durable;
  const Definition copy = CatalogEntry(directory, defaults.name).read();
  QueueStore(directory, copy.config.value_or(defaults), random_salt()).define();
}

}  // namespace fairlane::storage
