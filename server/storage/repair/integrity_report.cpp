#include "server/storage/repair/integrity_report.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/directory/catalog.hpp"
#include "server/storage/format/record_rules.hpp"
#include "server/storage/log/index.hpp"

namespace fairlane::storage {
namespace {

// More than one segment can hold. Skipping them keeps ids unique when the newest segment is gone.
constexpr std::uint64_t ids_to_skip = 1ULL << 32;

class Surveyor {
 public:
  Surveyor(DataDirectory& directory, const std::string& name)
      : name_(name),
        entry_(directory, name),
        found_{.folder = {&directory.files(), directory.queue_path(name)},
               .state = LogState(directory.options().max_producers)} {}

  IntegrityReport run() {
    if (const std::optional<Error> missing = entry_.missing_folder()) {
      found_.folder_missing = true;
      found_.damage.emplace_back(missing->what());
      found_.losses.emplace_back("lost: every message, unless the folder is restored");
      return std::move(found_);
    }
    found_.listing = found_.folder.list();
    examine_definition();
    const std::vector<SegmentName>& segments = found_.listing.segments;
    const bool durable =
        found_.config ? found_.config->storage == model::Storage::durable : !segments.empty();
    if (!durable) return std::move(found_);

    if (found_.config) found_.state.match(*found_.config);
    for (const SegmentName& segment : segments) examine(segment, segment == segments.back());
    if (segments.empty()) lose_head(Error::damage(found_.folder.path, 0, "every segment is missing"));
    count_losses();
    return std::move(found_);
  }

 private:
  void examine_definition() {
    Definition definition = read_definition(found_.folder, name_);
    for (const SegmentName& segment : found_.listing.segments) {
      if (!definition.salt) definition.salt = found_.folder.read(segment).salt();
    }
    found_.folder.salt = definition.salt.value_or(0);
    found_.config = std::move(definition.config);
    if (!definition.damage) return;
    found_.definition_damaged = true;
    found_.damage.emplace_back(definition.damage->what());
    if (!found_.config)
      found_.losses.emplace_back(
          "lost: the queue's settings; it gets the defaults, and any groups are named by number");
  }

  void examine(const SegmentName& name, bool is_head) {
    RecordReader reader = found_.folder.read(name);
    const std::size_t faults = found_.damage.size();
    if (reader.salt() != found_.folder.salt) report(reader, 0, "the file's header is damaged");
    exact_ = false;
    segment_bytes_ = reader.size();
    // Where the last record ends that is part of a whole commit. In an older segment all are.
    std::uint64_t end = file_header_size;
    bool marked = false;
    bool sealed = false;
    std::vector<core::Span> uncommitted;
    const auto commit_runs = [&] {
      for (const core::Span& run : std::exchange(uncommitted, {})) add(run);
    };

    for (std::uint64_t offset = file_header_size; offset < reader.size();) {
      const std::optional<Record> record = reader.read(offset);
      if (!record) {
        const bool torn =
            is_head ? end > file_header_size && !reader.was_synced(offset) : reader.size() <= end + mark_size;
        if (torn) break;
        offset = skip_damage(reader, offset, is_head);
        continue;
      }
      offset = record->end();
      sealed = record->type == RecordType::seal;
      marked = sealed || record->type == RecordType::mark;
      if (record->type == RecordType::run) {
        const RunRecord run = RunRecord::decode(record->body);
        uncommitted.push_back({run.first_id, run.count});
        if (is_head) continue;
      }
      commit_runs();
      apply(*record);
      end = marked ? record->offset : record->end();
    }

    if (reader.size() > (marked ? end + mark_size : end) && found_.damage.size() == faults) {
      found_.notes.push_back(fmt::format("{} at offset {}: a torn tail, which the next start cuts off",
                                         printable(reader.path()), marked ? end + mark_size : end));
    }
    if (is_head && sealed) {
      lose_head(Error::damage(reader.path(), end, "the segment that follows this one is missing"));
    } else if (is_head && !exact_) {
      if (found_.damage.size() == faults) report(reader, file_header_size, "the snapshot is missing");
      if (!marked) lose_later_messages();
    }
    if (found_.damage.size() != faults) {
      found_.damaged_segments.push_back(name);
    } else if (!is_head && !sealed) {
      unsealed_.emplace_back(name, end);
    }
    examine_index(name, reader.size());
  }

  void add(const core::Span& run) {
    present_.insert(run.first, run.count);
    reach(run.first);
    found_.state.add(run.first, run.count);
  }

  void apply(const Record& record) {
    if (record.type == RecordType::snapshot) {
      found_.state.load_snapshot(record.body);
      exact_ = true;
    } else if (record.type == RecordType::commit) {
      reach(LogState::first_id_of(record.body));
      found_.state.apply_commit(record.body);
    } else if (record.type != RecordType::run) {
      reach(record.next_id());
    }
  }

  // After a snapshot, ids follow each other without a gap. So those that are passed over were in damaged
  // records, and are no more than the file can hold.
  void reach(model::MessageId id) {
    LogState& state = found_.state;
    if (exact_ && id > state.next_id())
      state.add(state.next_id(), std::min(id - state.next_id(), most_messages_in(segment_bytes_)));
    if (!exact_ && head_runs_damaged_ && id > state.next_id())
      passed_over_.push_back({state.next_id(), id - state.next_id()});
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
    } else if (is_head && next - offset != mark_size) {
      state_lost_ = true;
    }
    if (!one_record || record->type == RecordType::run) {
      runs_damaged_ = true;
      head_runs_damaged_ = is_head;
    }
    report(reader, offset, what);
    return next;
  }

  void examine_index(const SegmentName& name, std::uint64_t segment_bytes) {
    try {
      Index::read(found_.folder, name, segment_bytes);
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::damaged) throw;
      found_.notes.push_back(fmt::format("{}; the next start makes it anew", error.what()));
    }
  }

  void lose_head(const Error& damage) {
    found_.damage.emplace_back(damage.what());
    exact_ = false;
    lose_later_messages();
  }

  void lose_later_messages() {
    const model::MessageId next = found_.state.next_id();
    found_.losses.push_back(
        fmt::format("lost: every message from id {} on; how many there were is unknown", next.value));
    found_.state.skip_to(next + ids_to_skip);
    state_lost_ = true;
  }

  void count_losses() {
    if (found_.config) found_.state.match(*found_.config);
    const std::vector<core::Span> spans = present_.outside(found_.state.unacked());
    for (const core::Span& span : spans) found_.state.erase(span.first, span.count);
    // An older snapshot also lists messages that were acked later, and whose space has been reclaimed.
    if (exact_ || runs_damaged_) found_.lost = spans;
    found_.lost.insert(found_.lost.end(), passed_over_.begin(), passed_over_.end());

    for (const auto& [name, end] : unsealed_) {
      if (found_.lost.empty()) break;
      found_.damage.emplace_back(
          Error::damage(found_.folder.path_of(name.log_file()), end, "the segment is cut short").what());
      found_.damaged_segments.push_back(name);
    }
    if (found_.damage.empty() && !found_.lost.empty()) {
      found_.damage.push_back(
          fmt::format("{}: unacked messages are missing: a segment is gone", printable(found_.folder.path)));
    }
    for (const core::Span& span : found_.lost) {
      found_.losses.push_back(fmt::format("lost{}: {} unacked message(s), ids {}-{}",
                                          exact_ ? "" : ", unless acked", span.count, span.first.value,
                                          span.end().value - 1));
    }
    if (state_lost_) {
      found_.losses.emplace_back(
          "lost: any acks, attempts and producer sequences that were recorded there; messages may be "
          "delivered "
          "again, and a request that is sent again may be stored again");
    }
  }

  void report(const RecordReader& reader, std::uint64_t offset, std::string_view what) {
    found_.damage.emplace_back(Error::damage(reader.path(), offset, what).what());
  }

  const std::string& name_;
  const CatalogEntry entry_;
  IntegrityReport found_;
  // The messages whose records are intact.
  core::IdSet present_;
  // The state comes from the snapshot of the segment that is being read.
  bool exact_ = false;
  std::uint64_t segment_bytes_ = 0;
  // Older segments that end without a seal, and where.
  std::vector<std::pair<SegmentName, std::uint64_t>> unsealed_;
  bool runs_damaged_ = false;
  bool head_runs_damaged_ = false;
  // Ids that a head without its snapshot has skipped: in a damaged stretch, or in segments that were acked.
  std::vector<core::Span> passed_over_;
  bool state_lost_ = false;
};

}  // namespace

IntegrityReport survey(DataDirectory& directory, const std::string& name) {
  return Surveyor(directory, name).run();
}

}  // namespace fairlane::storage
