#include "server/storage/compaction/jobs.hpp"

#include "server/storage/log/index.hpp"
#include "server/storage/log/run_reader.hpp"

namespace fairlane::storage {
namespace {

// This takes a few milliseconds, and is as much as one client can put into a commit.
constexpr std::uint64_t step_bytes = 4 << 20;

class IndexingJob final : public Job {
 public:
  IndexingJob(Log& log, SegmentName name) : log_(log), name_(name), reader_(log.folder.open_reader(name)) {}

  bool step() override {
    for (const std::uint64_t stop = offset_ + 2 * step_bytes; offset_ < reader_.size();) {
      if (offset_ >= stop) return false;
      const std::optional<Record> record = reader_.read(offset_);
      if (!record) reader_.fail(offset_, "a record is damaged");
      if (record->type == RecordType::run) builder_.add(*record);
      offset_ = record->end();
    }
    Segment& segment = *std::find_if(log_.segments.begin(), log_.segments.end(),
                                     [&](const Segment& candidate) { return uses(candidate); });
    if (reader_.size() != segment.file_bytes()) reader_.fail(offset_, "the file has changed its size");
    const Index index = builder_.finish(reader_.size());
    index.write(log_.folder, name_);
    segment.index_bytes = index.file_bytes();
    return true;
  }

  bool uses(const Segment& segment) const override { return segment.name == name_; }
  void abandon() override { log_.folder.abandon_file(name_.index_file()); }

 private:
  Log& log_;
  const SegmentName name_;
  RecordReader reader_;
  std::uint64_t offset_ = file_header_size;
  IndexBuilder builder_;
};

class CompactionJob final : public Job {
 public:
  CompactionJob(Log& log, SegmentName range, std::vector<SegmentName>& replaced)
      : log_(log), replaced_(replaced), output_{.name = range}, writer_(log.folder.begin_file(range)) {
    for (const Segment& segment : log.segments) {
      if (!uses(segment)) continue;
      live_at_start_ += segment.live;
      const std::vector<core::Span> unacked = log.unacked_in(segment);
      spans_.insert(spans_.end(), unacked.begin(), unacked.end());
    }
  }

  bool step() override {
    RunReader runs(log_);
    for (std::uint64_t work = 0; next_ < spans_.size();) {
      if (work >= step_bytes) return false;
      core::Span& span = spans_[next_];
      const RunRecord run = runs.read(span);
      const std::uint64_t offset = writer_.offset();
      run.write(writer_);
      output_.add({offset, writer_.offset() - offset, run.first_id, run.count, run.bytes});
      work += std::max(writer_.offset() - offset, Segment::block_bytes);
      span = {run.end_id(), span.count - run.count};
      if (span.count == 0) ++next_;
    }
    replace_inputs();
    return true;
  }

  bool uses(const Segment& segment) const override {
    return output_.name.first <= segment.name.first && segment.name.last <= output_.name.last;
  }
  void abandon() override { log_.folder.abandon_file(output_.name.log_file()); }

 private:
  void replace_inputs() {
    std::vector<Segment>& segments = log_.segments;
    const auto is_input = [&](const Segment& segment) { return uses(segment); };
    const auto first = std::find_if(segments.begin(), segments.end(), is_input);
    const auto last = std::find_if_not(first, segments.end(), is_input);
    output_.end_id = std::prev(last)->end_id;
    output_.end = writer_.offset();
    output_.sealed = true;
    writer_.add_marker(RecordType::seal, output_.end_id);

    if (first->name == output_.name) {
      // The old file's index must never be found beside the new file.
      log_.folder.files->remove(log_.folder.path_of(first->name.index_file()));
      first->index_bytes = 0;
      log_.folder.sync();
    }
    log_.folder.finish_file(output_.name.log_file(), writer_);

    // Acks that arrived during the job were subtracted from the inputs' live bytes.
    std::uint64_t acked_meanwhile = live_at_start_;
    for (auto input = first; input != last; ++input) {
      acked_meanwhile -= input->live;
      if (input->name != output_.name) replaced_.push_back(input->name);
    }
    output_.live = output_.stored - std::min(output_.stored, acked_meanwhile);
    output_.blocks.shrink_to_fit();
    *first = std::move(output_);
    segments.erase(first + 1, last);
    // An index of the new file must never be found beside the old one.
    log_.folder.sync();
  }

  Log& log_;
  std::vector<SegmentName>& replaced_;
  Segment output_;
  RecordWriter writer_;
  std::vector<core::Span> spans_;
  std::size_t next_ = 0;
  std::uint64_t live_at_start_ = 0;
};

}  // namespace

std::unique_ptr<Job> indexing_job(Log& log, SegmentName segment) {
  return std::make_unique<IndexingJob>(log, segment);
}

std::unique_ptr<Job> compaction_job(Log& log, SegmentName range, std::vector<SegmentName>& replaced) {
  return std::make_unique<CompactionJob>(log, range, replaced);
}

}  // namespace fairlane::storage
