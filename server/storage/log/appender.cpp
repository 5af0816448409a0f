#include "server/storage/log/appender.hpp"

#include <cmath>

#include "common/check.hpp"
#include "server/storage/format/run_record.hpp"

namespace fairlane::storage {
namespace {

void try_to_add_sync_marker(RecordWriter& writer, const Log& log) {
  try {
    writer.add_marker(RecordType::sync_marker, log.state.next_id());
    writer.flush();
  } catch (const Error&) {
    // Until the next commit writes the marker again, damage to the last commit would look like a torn tail.
  }
}

// Subtracts the messages that every group has now acked from their segments' live bytes.
void count_acks(Log& log, const core::Commit& commit) {
  core::IdSet counted;
  for (const core::Commit::Progress& progress : commit.groups) {
    for (const core::Commit::Ack& ack : progress.acks) {
      const double bytes_per_message =
          static_cast<double>(core::stored_bytes(ack.count, ack.bytes)) / static_cast<double>(ack.count);
      const auto release = [&](const core::Span& span) {
        for (model::MessageId next = span.first; next < span.end();) {
          Segment& segment = log.segment_of(next);
          const std::uint64_t count =
              (&segment == &log.head() ? span.end() : std::min(span.end(), segment.end_id)) - next;
          segment.live -= std::min<std::uint64_t>(
              segment.live, std::llround(bytes_per_message * static_cast<double>(count)));
          next = next + count;
        }
      };
      if (commit.groups.size() == 1) {
        release({ack.first, ack.count});
        continue;
      }
      std::vector<core::Span> acked_by_all = counted.outside({{ack.first, ack.count}});
      for (const auto& entry : log.state.groups())
        acked_by_all = entry.second.unacked().outside(acked_by_all);
      for (const core::Span& span : acked_by_all) {
        counted.insert(span.first, span.count);
        release(span);
      }
    }
  }
}

}  // namespace

Segment create_segment(const QueueFolder& folder, std::uint64_t number, const LogState& state) {
  Segment segment{.name = {number, number}, .end_id = state.next_id()};
  try {
    RecordWriter writer = folder.begin_file(segment.name);
    writer.add(RecordType::snapshot, state.encode_snapshot());
    segment.end = writer.offset();
    writer.add_marker(RecordType::sync_marker, state.next_id());
    folder.finish_file(segment.name.log_file(), writer);
  } catch (const Error&) {
    folder.abandon_file(segment.name.log_file());
    throw;
  }
  return segment;
}

void write_sync_marker(Log& log) {
  RecordWriter writer = log.folder.open_writer(log.head().name, log.head().end);
  try_to_add_sync_marker(writer, log);
}

void write_seal(Log& log, Segment& segment) {
  RecordWriter writer = log.folder.open_writer(segment.name, segment.end);
  writer.add_marker(RecordType::seal, segment.end_id);
  writer.sync();
  segment.sealed = true;
}

void Appender::commit(const core::Commit& commit, const ClockReading& now) {
  recover_from_failure();
  // The second limit keeps a large snapshot from being written again after every few messages.
  if (log_.head().end >= std::max(segment_bytes_, 2 * snapshot_end_)) {
    try {
      roll();
    } catch (const Error&) {
      // Acks free space, so a commit without messages is still appended to the old head.
      if (roll_unfinished_ || !commit.requests.empty()) throw;
    }
  }
  try {
    write(commit, now);
  } catch (const Error&) {
    try {
      recover_from_failure();
    } catch (const Error&) {
      // The first failure is the one to report.
    }
    throw;
  }
}

void Appender::write(const core::Commit& commit, const ClockReading& now) {
  Segment& head = log_.head();
  const std::string changes = log_.state.encode_commit(commit, log_.clock, now);
  RecordWriter writer = log_.folder.open_writer(head.name, head.end);
  tail_unknown_ = true;
  writer.add_marker(RecordType::sync_marker, log_.state.next_id());
  std::vector<RunLocation> locations;
  for (const auto& [client, publication] : commit.requests) {
    for (const core::Publication::Batch& batch : publication.batches()) {
      const model::Run& run = *batch.run;
      const std::uint64_t offset = writer.offset();
      const RunRecord record{run.first_id,
                             run.count(),
                             batch.bytes,
                             run.publish_time,
                             client,
                             publication.source(batch),
                             run.encoded(0, run.count()),
                             batch.delay,
                             log_.clock.to_log(run.ready_at - batch.delay)};
      record.write(writer);
      locations.push_back({offset, writer.offset() - offset, run.first_id, run.count(), batch.bytes});
    }
  }
  writer.add(RecordType::commit, changes);
  writer.sync();
  tail_unknown_ = false;

  head.end = writer.offset();
  for (const RunLocation& location : locations) {
    head.add(location);
    head.live += core::stored_bytes(location.count, location.bytes);
  }
  log_.state.apply_commit(changes);
  count_acks(log_, commit);
  try_to_add_sync_marker(writer, log_);
}

void Appender::roll() {
  FAIRLANE_CHECK(!tail_unknown_);
  Segment next = create_segment(log_.folder, log_.head().name.last + 1, log_.state);
  roll_unfinished_ = true;
  log_.folder.sync();
  roll_unfinished_ = false;
  snapshot_end_ = next.end;
  log_.head().blocks.shrink_to_fit();
  log_.segments.push_back(std::move(next));
  try {
    write_seal(log_, log_.segments.end()[-2]);
  } catch (const Error&) {
    // The compactor tries again. Until then, the loss of the new head would go unnoticed.
  }
}

void Appender::recover_from_failure() {
  if (tail_unknown_) {
    const Segment& head = log_.head();
    const auto file =
        log_.folder.files->open(log_.folder.path_of(head.name.log_file()), FileSystem::Mode::write);
    file->truncate(head.end);
    file->sync();
    tail_unknown_ = false;
    write_sync_marker(log_);
  }
  if (roll_unfinished_) roll();
}

}  // namespace fairlane::storage
