#include "server/storage/repair/integrity_report.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/directory/catalog.hpp"
#include "server/storage/format/validation.hpp"
#include "server/storage/log/index.hpp"

namespace fairlane::storage {
namespace {

// More ids than one segment can hold. Skipping them keeps ids unique when the newest segment is gone.
constexpr std::uint64_t ids_to_skip = 1ULL << 32;

class IntegrityChecker {
 public:
  IntegrityChecker(DataDirectory& directory, const std::string& name)
      : name_(name),
        entry_(directory, name),
        report_{.folder = {&directory.files(), directory.queue_path(name)},
                .state = LogState(directory.options().max_producers)} {}

  IntegrityReport run() {
    if (const std::optional<Error> missing = entry_.missing_folder()) {
      report_.folder_missing = true;
      report_.damage.emplace_back(missing->what());
      report_.losses.emplace_back("lost: every message, unless the folder is restored");
      return std::move(report_);
    }
    report_.listing = report_.folder.list();
    examine_definition();
    const std::vector<SegmentName>& segments = report_.listing.segments;
    const bool durable =
        report_.config ? report_.config->storage == model::Storage::durable : !segments.empty();
    if (!durable) return std::move(report_);

    if (report_.config) report_.state.match_groups(*report_.config);
    for (const SegmentName& segment : segments) examine(segment, segment == segments.back());
    if (segments.empty()) lose_head(Error::damage(report_.folder.path, 0, "every segment is missing"));
    count_losses();
    return std::move(report_);
  }

 private:
  void examine_definition() {
    Definition definition = read_definition(report_.folder, name_);
    for (const SegmentName& segment : report_.listing.segments) {
      if (!definition.salt) definition.salt = report_.folder.open_reader(segment).salt();
    }
    report_.folder.salt = definition.salt.value_or(0);
    report_.config = std::move(definition.config);
    if (!definition.damage) return;
    report_.definition_damaged = true;
    report_.damage.emplace_back(definition.damage->what());
    if (!report_.config)
      report_.losses.emplace_back(
          "lost: the queue's settings; it gets the defaults, and any groups are named by number");
  }

  void examine(const SegmentName& name, bool is_head) {
    RecordReader reader = report_.folder.open_reader(name);
    const std::size_t faults = report_.damage.size();
    if (reader.salt() != report_.folder.salt) add_damage(reader, 0, "the file's header is damaged");
    has_snapshot_ = false;
    segment_bytes_ = reader.size();
    // The end of the last record that belongs to a complete commit. In a segment before the head, every
    // record does.
    std::uint64_t end = file_header_size;
    bool ends_with_marker = false;
    bool sealed = false;
    std::vector<core::Span> uncommitted;
    const auto commit_runs = [&] {
      for (const core::Span& run : std::exchange(uncommitted, {})) add(run);
    };

    for (std::uint64_t offset = file_header_size; offset < reader.size();) {
      const std::optional<Record> record = reader.read(offset);
      if (!record) {
        const bool torn = is_head ? end > file_header_size && !reader.was_synced(offset)
                                  : reader.size() <= end + marker_size;
        if (torn) break;
        offset = skip_damage(reader, offset, is_head);
        continue;
      }
      offset = record->end();
      sealed = record->type == RecordType::seal;
      ends_with_marker = sealed || record->type == RecordType::sync_marker;
      if (record->type == RecordType::run) {
        const RunRecord run = RunRecord::decode(record->body);
        uncommitted.push_back({run.first_id, run.count});
        if (is_head) continue;
      }
      commit_runs();
      apply(*record);
      end = ends_with_marker ? record->offset : record->end();
    }

    if (reader.size() > (ends_with_marker ? end + marker_size : end) && report_.damage.size() == faults) {
      report_.notes.push_back(fmt::format("{} at offset {}: a torn tail, which the next start cuts off",
                                          printable(reader.path()),
                                          ends_with_marker ? end + marker_size : end));
    }
    if (is_head && sealed) {
      lose_head(Error::damage(reader.path(), end, "the segment that follows this one is missing"));
    } else if (is_head && !has_snapshot_) {
      if (report_.damage.size() == faults) add_damage(reader, file_header_size, "the snapshot is missing");
      if (!ends_with_marker) lose_later_messages();
    }
    if (report_.damage.size() != faults) {
      report_.damaged_segments.push_back(name);
    } else if (!is_head && !sealed) {
      unsealed_.emplace_back(name, end);
    }
    examine_index(name, reader.size());
  }

  void add(const core::Span& run) {
    intact_ids_.insert(run.first, run.count);
    advance_to(run.first);
    report_.state.add(run.first, run.count);
  }

  void apply(const Record& record) {
    if (record.type == RecordType::snapshot) {
      report_.state.load_snapshot(record.body);
      has_snapshot_ = true;
    } else if (record.type == RecordType::commit) {
      advance_to(LogState::first_id_of(record.body));
      report_.state.apply_commit(record.body);
    } else if (record.type != RecordType::run) {
      advance_to(record.next_id());
    }
  }

  // After a snapshot, ids follow each other without a gap. So any ids that are skipped were in damaged
  // records, and there cannot be more of them than the file can hold.
  void advance_to(model::MessageId id) {
    LogState& state = report_.state;
    if (has_snapshot_ && id > state.next_id())
      state.add(state.next_id(), std::min(id - state.next_id(), most_messages_in(segment_bytes_)));
    if (!has_snapshot_ && head_runs_damaged_ && id > state.next_id())
      skipped_ids_.push_back({state.next_id(), id - state.next_id()});
    state.skip_to(id);
  }

  std::uint64_t skip_damage(RecordReader& reader, std::uint64_t offset, bool is_head) {
    const std::uint64_t next = reader.find_record(offset + 1);
    const std::optional<Record> record = reader.read_unchecked(offset);
    const bool one_record = record && record->end() == next;
    std::string what = fmt::format("{} bytes are damaged", next - offset);
    if (one_record && record->type == RecordType::run) {
      const RunRecord run = RunRecord::decode(record->body);
      what += fmt::format(", a run that seems to be of client {} and source {}", quote(run.client),
                          quote(run.source));
    } else if (is_head && next - offset != marker_size) {
      state_lost_ = true;
    }
    if (!one_record || record->type == RecordType::run) {
      runs_damaged_ = true;
      head_runs_damaged_ = is_head;
    }
    add_damage(reader, offset, what);
    return next;
  }

  void examine_index(const SegmentName& name, std::uint64_t segment_bytes) {
    try {
      Index::read(report_.folder, name, segment_bytes);
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::damaged) throw;
      report_.notes.push_back(fmt::format("{}; the next start makes it anew", error.what()));
    }
  }

  void lose_head(const Error& damage) {
    report_.damage.emplace_back(damage.what());
    has_snapshot_ = false;
    lose_later_messages();
  }

  void lose_later_messages() {
    const model::MessageId next = report_.state.next_id();
    report_.losses.push_back(
        fmt::format("lost: every message from id {} on; how many there were is unknown", next.value));
    report_.state.skip_to(next + ids_to_skip);
    state_lost_ = true;
  }

  void count_losses() {
    if (report_.config) report_.state.match_groups(*report_.config);
    const std::vector<core::Span> spans = intact_ids_.outside(report_.state.unacked());
    for (const core::Span& span : spans) report_.state.erase(span.first, span.count);
    // An older snapshot also lists messages that were acked later, and whose space has been reclaimed.
    if (has_snapshot_ || runs_damaged_) report_.lost = spans;
    report_.lost.insert(report_.lost.end(), skipped_ids_.begin(), skipped_ids_.end());

    for (const auto& [name, end] : unsealed_) {
      if (report_.lost.empty()) break;
      report_.damage.emplace_back(
          Error::damage(report_.folder.path_of(name.log_file()), end, "the segment is cut short").what());
      report_.damaged_segments.push_back(name);
    }
    if (report_.damage.empty() && !report_.lost.empty()) {
      report_.damage.push_back(
          fmt::format("{}: unacked messages are missing: a segment is gone", printable(report_.folder.path)));
    }
    for (const core::Span& span : report_.lost) {
      report_.losses.push_back(fmt::format("lost{}: {} unacked message(s), ids {}-{}",
                                           has_snapshot_ ? "" : ", unless acked", span.count,
                                           span.first.value, span.end().value - 1));
    }
    if (state_lost_) {
      report_.losses.emplace_back(
          "lost: any acks, attempts and producer sequences that were recorded there; messages may be "
          "delivered again, and a request that is sent again may be stored again");
    }
  }

  void add_damage(const RecordReader& reader, std::uint64_t offset, std::string_view what) {
    report_.damage.emplace_back(Error::damage(reader.path(), offset, what).what());
  }

  const std::string& name_;
  const CatalogEntry entry_;
  IntegrityReport report_;
  // The messages whose records are intact.
  core::IdSet intact_ids_;
  // Whether the state is based on the snapshot of the segment that is being read.
  bool has_snapshot_ = false;
  std::uint64_t segment_bytes_ = 0;
  // The segments before the head that lack a seal, with the offsets at which they end.
  std::vector<std::pair<SegmentName, std::uint64_t>> unsealed_;
  bool runs_damaged_ = false;
  bool head_runs_damaged_ = false;
  // The ids that were skipped in a head whose snapshot is lost. They were either in a damaged part of the
  // head or in segments that were fully acked.
  std::vector<core::Span> skipped_ids_;
  bool state_lost_ = false;
};

}  // namespace

IntegrityReport check_integrity(DataDirectory& directory, const std::string& name) {
  return IntegrityChecker(directory, name).run();
}

}  // namespace fairlane::storage
