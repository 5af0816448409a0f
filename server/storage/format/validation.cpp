#include "server/storage/format/validation.hpp"

#include <algorithm>

#include "common/fields.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/run.hpp"
#include "server/storage/format/failure_fields.hpp"
#include "server/storage/format/run_record.hpp"

// The fields' numbers are those of docs/internals/storage-format.md.
namespace fairlane::storage {
namespace {

// A billion messages a second stay below this for 36 years, and sums of a few ids do not overflow.
constexpr std::uint64_t id_ceiling = 1ULL << 60;

// Whether `count` things from `first` on end by `end`.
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
  bool possible = read_failures(fields, [](const StoredFailure&) {});
  const auto check_span = [&](const auto& span) { possible &= ends_by(span[0], span[1], id_ceiling); };
  wire::for_each_tuple<3>(group.bytes(4), check_span);
  wire::for_each_tuple<2>(group.bytes(5), check_span);
  const std::uint64_t words = next_id / 64 + 1;
  std::uint64_t word = 0;
  wire::for_each_tuple<3>(group.bytes(6), [&](const auto& stretch) {
    possible &= ends_by(word, stretch[0], words) && ends_by(word + stretch[0], stretch[1], words);
    word += stretch[0] + stretch[1];
  });
  return possible;
}

bool is_valid_state(const Record& record) {
  const wire::Fields fields(record.body);
  const std::uint64_t next_id = fields.number(2);
  bool possible = next_id <= id_ceiling && is_valid_group(record.body, next_id);
  wire::for_each_entry(record.body, 7,
                       [&](std::string_view group) { possible &= is_valid_group(group, next_id); });
  if (record.type == RecordType::snapshot) return possible;
  // A commit's runs come before it in the file.
  return possible && fields.number(1) <= next_id &&
         next_id - fields.number(1) <= most_messages_in(record.offset);
}

bool is_valid_index(std::string_view body) {
  const wire::Fields fields(body);
  const std::uint64_t segment_bytes = fields.number(1);
  std::uint64_t sources = 0;
  wire::for_each_entry(body, 2, [&](std::string_view) { ++sources; });
  bool possible = segment_bytes >= file_header_size + marker_size;
  std::uint64_t offset = 0;
  std::uint64_t id = 0;
  wire::for_each_tuple<6>(fields.bytes(3), [&](const auto& run) {
    const auto [source, bytes_skipped, length, ids_skipped, count, sizes] = run;
    possible &= source < sources && ends_by(offset, bytes_skipped, segment_bytes) &&
                ends_by(offset + bytes_skipped, length, segment_bytes) &&
                ends_by(id, ids_skipped, id_ceiling) && is_valid_run(id + ids_skipped, count, sizes, length);
    offset += bytes_skipped + length;
    id += ids_skipped + count;
  });
  return possible;
}

bool is_valid_definition(std::string_view body) {
  const wire::Fields fields(body);
  const auto is_within = [&](std::uint32_t field, model::Duration most) {
    return fields.number(field) <= static_cast<std::uint64_t>(most.count());
  };
  std::vector<std::uint64_t> groups;
  wire::for_each_entry(body, 8,
                       [&](std::string_view group) { groups.push_back(wire::Fields(group).number(2)); });
  std::sort(groups.begin(), groups.end());
  return is_within(5, model::max_timeout) && is_within(13, model::max_message_ttl) &&
         groups.size() <= model::max_groups &&
         std::adjacent_find(groups.begin(), groups.end()) == groups.end() &&
         (groups.empty() || (groups.back() < fields.number(9) && fields.number(9) <= UINT32_MAX));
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
