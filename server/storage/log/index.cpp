#include "server/storage/log/index.hpp"

#include <fairlane/storage/v1/records.pb.h>

namespace fairlane::storage {

std::optional<Index> Index::read(const QueueFolder& folder, const SegmentName& segment,
                                 std::uint64_t segment_bytes) {
  std::optional<RecordReader> reader;
  try {
    reader.emplace(*folder.files, folder.path_of(segment.index_file()), folder.seed(segment));
  } catch (const Error& error) {
    if (error.kind() == Error::Kind::damaged) return std::nullopt;
    throw;
  }
  if (reader->salt() != folder.salt) reader->fail(0, "the file's header is damaged");
  const std::optional<Record> record = reader->read(file_header_size, 0);
  if (!record || record->type != RecordType::index || record->end() != reader->size())
    reader->fail(file_header_size, "the index is damaged");
  const wire::Fields fields(record->body);
  if (fields.number(v1::IndexRecord::kSegmentBytesFieldNumber) != segment_bytes)
    reader->fail(file_header_size, "the index is of a segment of another size");
  // An index without times is built again.
  if (fields.bytes(v1::IndexRecord::kTimesFieldNumber).empty() &&
      !fields.bytes(v1::IndexRecord::kRunsFieldNumber).empty())
    return std::nullopt;
  return Index(std::string(record->body));
}

void Index::write(const QueueFolder& folder, const SegmentName& segment) const {
  RecordWriter writer = folder.begin_file(segment.index_file(), folder.seed(segment));
  writer.add(RecordType::index, body_);
  folder.finish_file(segment.index_file(), writer);
}

std::vector<Index::Source> Index::sources() const {
  std::vector<Source> all;
  wire::for_each_entry(body_, v1::IndexRecord::kSourcesFieldNumber, [&](std::string_view entry) {
    const wire::Fields source(entry);
    all.push_back({source.bytes(v1::IndexRecord::Source::kClientFieldNumber),
                   source.bytes(v1::IndexRecord::Source::kNameFieldNumber)});
  });
  return all;
}

std::string_view Index::packed_runs() const {
  return wire::Fields(body_).bytes(v1::IndexRecord::kRunsFieldNumber);
}

void Index::add_times(core::Timeline& timeline, model::MessageId end, const LogClock& clock) const {
  wire::for_each_tuple<2>(wire::Fields(body_).bytes(v1::IndexRecord::kTimesFieldNumber),
                          [&](const auto& entry) {
                            const auto [end_id, nanoseconds] = entry;
                            const LogTime time = log_time(nanoseconds);
                            if (time <= clock.started())
                              timeline.add(std::min<model::MessageId>({end_id}, end), clock.to_steady(time));
                          });
}

void IndexBuilder::note_time() {
  wire::pack(times_, end_id_.value);
  wire::pack(times_, nanoseconds_of(last_time_));
}

void IndexBuilder::add(const Record& record) {
  const RunRecord run = RunRecord::decode(record.body);
  if (runs_.empty() || std::chrono::abs(run.stored_at - first_time_) >= std::chrono::milliseconds(10)) {
    if (!runs_.empty()) note_time();
    first_time_ = last_time_ = run.stored_at;
  }
  last_time_ = std::max(last_time_, run.stored_at);
  scratch_.clear();
  wire::put(scratch_, v1::IndexRecord::Source::kClientFieldNumber, run.client);
  wire::put(scratch_, v1::IndexRecord::Source::kNameFieldNumber, run.source);
  const auto [source, is_new] = source_numbers_.try_emplace(scratch_, source_numbers_.size());
  if (is_new) wire::put(sources_, v1::IndexRecord::kSourcesFieldNumber, scratch_);
  for (const std::uint64_t number : {source->second, record.offset - end_, record.end() - record.offset,
                                     run.first_id - end_id_, run.count, run.bytes}) {
    wire::pack(runs_, number);
  }
  end_ = record.end();
  end_id_ = run.end_id();
}

Index IndexBuilder::finish(std::uint64_t segment_bytes) {
  std::string body = std::move(sources_);
  wire::put(body, v1::IndexRecord::kSegmentBytesFieldNumber, segment_bytes);
  wire::put(body, v1::IndexRecord::kRunsFieldNumber, runs_);
  if (!runs_.empty()) note_time();
  wire::put(body, v1::IndexRecord::kTimesFieldNumber, times_);
  return Index(std::move(body));
}

}  // namespace fairlane::storage
