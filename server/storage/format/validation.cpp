#include "server/storage/format/validation.hpp"

#include <algorithm>

#include <fairlane/storage/v1/records.pb.h>

#include "common/fields.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/run.hpp"
#include "server/storage/format/definition_record.hpp"
#include "server/storage/format/failure_fields.hpp"
#include "server/storage/format/run_record.hpp"

namespace fairlane::storage {
namespace {

// Ids stay below this for 36 years at a billion messages a second, and sums of a few ids do not overflow.
constexpr std::uint64_t id_ceiling = 1ULL << 60;

// Whether first + count <= end, computed without overflow.
bool ends_by(std::uint64_t first, std::uint64_t count, std::uint64_t end) {
  return first <= end && count <= end - first;
}

bool is_valid_run(std::uint64_t first_id, std::uint64_t count, std::uint64_t sizes, std::uint64_t length) {
  return first_id > 0 && count > 0 &&
         count <= std::min<std::uint64_t>(model::Run::max_count, most_messages_in(length)) &&
         sizes <= length && ends_by(first_id, count, id_ceiling);
}

bool is_valid_run(const RunRecord& run) {
  const std::size_t names = run.client.size() + run.source.size();
  return is_valid_run(run.first_id.value, run.count, run.bytes, run.messages.size()) && names > 0 &&
         names <= RunRecord::max_name_bytes && run.delay >= model::Duration::zero() &&
         run.delay <= model::max_delay;
}

bool is_valid_group(std::string_view fields, std::uint64_t next_id) {
  const wire::Fields group(fields);
  bool valid = read_failures(fields, [](const StoredFailure&) {});
  // A failure and an ack both begin with (first id, count).
  const auto check_ids = [&](const auto& ids) { valid &= ends_by(ids[0], ids[1], id_ceiling); };
  wire::for_each_tuple<3>(group.bytes(v1::GroupState::kFailuresFieldNumber), check_ids);
  wire::for_each_tuple<2>(group.bytes(v1::GroupState::kAcksFieldNumber), check_ids);

  const std::uint64_t words = next_id / 64 + 1;
  std::uint64_t word = 0;
  wire::for_each_tuple<3>(group.bytes(v1::GroupState::kUnackedFieldNumber), [&](const auto& stretch) {
    const auto [empty_words, equal_words, inverted_word] = stretch;
    valid &= ends_by(word, empty_words, words) && ends_by(word + empty_words, equal_words, words);
    word += empty_words + equal_words;
  });
  return valid;
}

bool is_valid_state(const Record& record) {
  const wire::Fields fields(record.body);
  const std::uint64_t next_id = fields.number(v1::StateRecord::kNextIdFieldNumber);
  bool valid = next_id <= id_ceiling && is_valid_group(record.body, next_id);
  wire::for_each_entry(record.body, v1::StateRecord::kGroupsFieldNumber,
                       [&](std::string_view group) { valid &= is_valid_group(group, next_id); });
  if (record.type == RecordType::snapshot) return valid;
  // A commit's runs precede it in the file, which limits the number of its messages.
  const std::uint64_t first_id = fields.number(v1::StateRecord::kFirstIdFieldNumber);
  return valid && first_id <= next_id && next_id - first_id <= most_messages_in(record.offset);
}

bool is_valid_index(std::string_view body) {
  const wire::Fields fields(body);
  const std::uint64_t segment_bytes = fields.number(v1::IndexRecord::kSegmentBytesFieldNumber);
  std::uint64_t sources = 0;
  wire::for_each_entry(body, v1::IndexRecord::kSourcesFieldNumber, [&](std::string_view) { ++sources; });
  bool valid = segment_bytes >= file_header_size + marker_size;
  std::uint64_t offset = 0;
  std::uint64_t id = 0;
  wire::for_each_tuple<6>(fields.bytes(v1::IndexRecord::kRunsFieldNumber), [&](const auto& run) {
    const auto [source, bytes_skipped, length, ids_skipped, count, sizes] = run;
    valid &= source < sources && ends_by(offset, bytes_skipped, segment_bytes) &&
             ends_by(offset + bytes_skipped, length, segment_bytes) && ends_by(id, ids_skipped, id_ceiling) &&
             is_valid_run(id + ids_skipped, count, sizes, length);
    offset += bytes_skipped + length;
    id += ids_skipped + count;
  });
  return valid;
}

}  // namespace

bool is_valid(const Record& record) {
  switch (record.type) {
    case RecordType::definition:
      return is_valid_definition(record.body);
    case RecordType::snapshot:
    case RecordType::commit:
      return is_valid_state(record);
    case RecordType::run:
      return is_valid_run(RunRecord::decode(record.body));
    case RecordType::sync_marker:
    case RecordType::seal:
      return record.end() - record.offset == marker_size && record.next_id().value <= id_ceiling;
    case RecordType::index:
      return is_valid_index(record.body);
  }
  return false;
}

model::WallTime stored_time(std::uint64_t nanoseconds) {
  constexpr std::int64_t year_2116 = std::int64_t{1} << 62;
  return model::WallTime(std::chrono::nanoseconds(
      std::clamp<std::int64_t>(static_cast<std::int64_t>(nanoseconds), 0, year_2116)));
}

}  // namespace fairlane::storage
