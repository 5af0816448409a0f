#include "server/storage/log/recovery.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/log/appender.hpp"
#include "server/storage/log/index.hpp"
#include "server/storage/log/run_reader.hpp"

namespace fairlane::storage {
namespace {

class Recovery {
 public:
  Recovery(DataDirectory& directory, const QueueFolder& folder, const model::QueueConfig& config)
      : directory_(directory),
        config_(config),
        result_{{folder, LogState(directory.options().max_producers)}},
        log_(result_.log) {}

  RecoveredLog run() {
    const QueueFolder::Listing listing = log_.folder.list();
    if (listing.segments.empty()) throw Error::damage(log_.folder.path, 0, "every segment is missing");
    Segment head{.name = listing.segments.back()};
    const Index head_index = replay(head);
    log_.state.match_groups(config_);
    log_.clock = LogClock(log_.state.clock(), directory_.options().clocks());
    unacked_ = log_.state.unacked();

    for (std::size_t i = 0; i + 1 < listing.segments.size(); ++i) {
      Segment segment{.name = listing.segments[i]};
      const Index index = index_of(segment);
      restore(std::move(segment), index);
    }
    restore(std::move(head), head_index);
    expect_none_before(log_.state.next_id(), log_.head().end);

    make_head_durable();
    log_.folder.sync();
    for (const SegmentName& segment : listing.replaced) remove(segment.log_file());
    for (const std::string& file : listing.leftovers) remove(file);
    for (const std::string& file : bad_indexes_) remove(file);

    core::Recovered& contents = result_.contents;
    contents.next_id = log_.state.next_id();
    if (!contents.sources.empty())
      contents.timeline.add(contents.next_id, log_.clock.to_steady(log_.clock.started()));
    contents.producers = core::Producers(directory_.options().max_producers);
    log_.state.producers().for_each(std::bind_front(&core::Producers::set, &contents.producers));
    return std::move(result_);
  }

 private:
  RecordReader open(const Segment& segment) const {
    RecordReader reader = log_.folder.open_reader(segment.name);
    if (reader.salt() != log_.folder.salt) reader.fail(0, "the file's header is damaged");
    return reader;
  }

  // Applies the head's snapshot and commits to the log's state, and returns an index of its runs.
  Index replay(Segment& head) {
    RecordReader reader = open(head);
    IndexBuilder index;
    std::uint64_t offset = file_header_size;
    for (std::optional<Record> record; (record = reader.read(offset)); offset = record->end()) {
      if (record->type == RecordType::seal)
        reader.fail(offset, "the segment that follows this one is missing");
      if (record->type == RecordType::run) index.add(*record);
      if (record->type == RecordType::sync_marker && offset == head.end) synced_end_ = offset;
      if (record->type == RecordType::snapshot) log_.state.load_snapshot(record->body);
      if (record->type == RecordType::commit) log_.state.apply_commit(record->body);
      if (record->type == RecordType::snapshot || record->type == RecordType::commit)
        head.end = record->end();
    }
    if (head.end == file_header_size || reader.was_synced(offset)) reader.fail(offset, "a record is damaged");
    head_file_bytes_ = reader.size();
    return index.finish(reader.size());
  }

  // Reads the index of a segment other than the head, or else builds it from the segment.
  Index index_of(Segment& segment) {
    RecordReader reader = open(segment);
    try {
      if (std::optional<Index> index = Index::read(log_.folder, segment.name, reader.size())) {
        segment.end = reader.size() - marker_size;
        segment.sealed = true;
        segment.index_bytes = index->file_bytes();
        return std::move(*index);
      }
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::damaged) throw;
      directory_.options().warn(fmt::format("{}; the segment is read in its place", error.what()));
      bad_indexes_.push_back(segment.name.index_file());
    }

    IndexBuilder index;
    std::uint64_t offset = file_header_size;
    for (std::optional<Record> record; (record = reader.read(offset)); offset = record->end()) {
      if (record->type == RecordType::run) index.add(*record);
      segment.sealed = record->type == RecordType::seal;
      if (!segment.sealed && record->type != RecordType::sync_marker) segment.end = record->end();
    }
    // Only the seal is written after the next segment has begun, so nothing else can be torn.
    if (reader.size() > segment.file_bytes()) reader.fail(offset, "a record is damaged");
    if (offset < reader.size()) {
      directory_.options().warn(fmt::format("{} at offset {}: the seal is torn, and is written again",
                                            printable(reader.path()), offset));
    }
    return index.finish(reader.size());
  }

  // Appends the segment to the log, and adds its unacked messages to the recovered sources.
  void restore(Segment found, const Index& index) {
    if (!log_.segments.empty()) found.end_id = log_.head().end_id;
    Segment& segment = log_.segments.emplace_back(std::move(found));
    const std::vector<Index::Source> names = index.sources();
    std::vector<core::Recovered::Source*> sources(names.size());
    RunReader runs(log_);

    index.for_each_run([&](std::uint64_t number, const RunLocation& run) {
      if (run.offset >= segment.end) return;
      if (run.first_id < segment.end_id) fail(segment, run.offset, "a run's ids are out of order");
      expect_none_before(run.first_id, run.offset);
      segment.add(run);
      while (next_unacked_ < unacked_.size() && unacked_[next_unacked_].first < segment.end_id) {
        core::Span& waiting = unacked_[next_unacked_];
        const core::Span part{waiting.first, std::min(waiting.count, segment.end_id - waiting.first)};
        waiting = {part.end(), waiting.count - part.count};
        if (waiting.count == 0) ++next_unacked_;

        const std::uint64_t bytes = part.count == run.count ? run.bytes : runs.read(part).bytes;
        segment.live += core::stored_bytes(part.count, bytes);
        if (sources[number] == nullptr) sources[number] = &source_named(names[number]);
        add(*sources[number], part, bytes);
      }
    });
    segment.blocks.shrink_to_fit();
    index.add_times(result_.contents.timeline, segment.end_id, log_.clock);
  }

  void add(core::Recovered::Source& source, const core::Span& span, std::uint64_t bytes) {
    source.messages += span.count;
    source.bytes += bytes;
    for (const auto& [number, group] : log_.state.groups()) {
      if (log_.state.groups().size() == 1) return add_to_lane(source, number, group, span);
      for (const core::Span& part : group.unacked().spans(span.first, span.end()))
        add_to_lane(source, number, group, part);
    }
  }

  void add_to_lane(core::Recovered::Source& source, model::GroupNumber number, const LogState::Group& group,
                   core::Span span) const {
    auto lane = std::find_if(source.lanes.begin(), source.lanes.end(),
                             [&](const auto& one) { return one.group == number; });
    if (lane == source.lanes.end()) lane = source.lanes.insert(lane, {number});
    lane->messages += span.count;
    while (span.count > 0) {
      core::FailedSpan failed = group.front_with_failures(span, log_.clock);
      const core::Span front = failed.span;
      lane->spans.push_back(front);
      if (failed.retry_at || !failed.reason.empty()) lane->failures.push_back(std::move(failed));
      span = {front.end(), span.count - front.count};
    }
  }

  core::Recovered::Source& source_named(const Index::Source& name) {
    if (const auto found = sources_.find(std::pair(name.client, name.name)); found != sources_.end())
      return *found->second;
    auto& source = result_.contents.sources.emplace_back(
        core::Recovered::Source{std::string(name.client), std::string(name.name)});
    sources_.emplace(std::pair<std::string_view, std::string_view>(source.client, source.name), &source);
    return source;
  }

  // Throws if an unacked message below `id` has not been found in any run so far. Then a segment is missing
  // or has been cut short.
  void expect_none_before(model::MessageId id, std::uint64_t offset) {
    if (next_unacked_ == unacked_.size() || unacked_[next_unacked_].first >= id) return;
    for (const Segment& segment : log_.segments) {
      if (!segment.sealed && &segment != &log_.head()) fail(segment, segment.end, "the segment is cut short");
    }
    fail(log_.head(), offset,
         fmt::format("unacked messages from id {} are missing before this point: an earlier segment is gone",
                     unacked_[next_unacked_].first.value));
  }

  [[noreturn]] void fail(const Segment& segment, std::uint64_t offset, std::string_view what) const {
    throw Error::damage(log_.folder.path_of(segment.name.log_file()), offset, what);
  }

  // The bytes after the last sync marker may be readable and yet not be on the disk: the process may have
  // died before its sync, or after a sync that failed. So they are written and synced again.
  void make_head_durable() {
    const Segment& head = log_.head();
    const std::string path = log_.folder.path_of(head.name.log_file());
    const auto file = log_.folder.files->open(path, FileSystem::Mode::write);
    if (synced_end_ == head.end && head_file_bytes_ == head.file_bytes()) return;

    const std::uint64_t kept = synced_end_ == head.end ? head.file_bytes() : head.end;
    if (head_file_bytes_ > kept) {
      directory_.options().warn(
          fmt::format("{} at offset {}: cut off a torn tail of {} bytes, which was never confirmed",
                      printable(path), kept, head_file_bytes_ - kept));
      file->truncate(kept);
    }
    std::string unsynced(head.end - synced_end_, '\0');
    unsynced.resize(file->read(synced_end_, unsynced));
    file->write(synced_end_, unsynced);
    file->sync();
    write_sync_marker(log_);
  }

  void remove(const std::string& file) const { log_.folder.files->remove(log_.folder.path_of(file)); }

  DataDirectory& directory_;
  const model::QueueConfig& config_;
  RecoveredLog result_;
  Log& log_;

  // The offset of the head's last sync marker, and the size that the head's file had before recovery.
  std::uint64_t synced_end_ = 0;
  std::uint64_t head_file_bytes_ = 0;
  // The spans from `next_unacked_` on have not been found in a run yet.
  std::vector<core::Span> unacked_;
  std::size_t next_unacked_ = 0;
  absl::flat_hash_map<std::pair<std::string_view, std::string_view>, core::Recovered::Source*> sources_;
  std::vector<std::string> bad_indexes_;
};

}  // namespace

RecoveredLog recover(DataDirectory& directory, const QueueFolder& folder, const model::QueueConfig& config) {
  return Recovery(directory, folder, config).run();
}

}  // namespace fairlane::storage
