#include "server/storage/log/run_reader.hpp"

#include <fmt/core.h>

#include "common/wire.hpp"
#include "server/model/run.hpp"

namespace fairlane::storage {

RunRecord RunReader::read(const core::Span& span, std::uint64_t max_bytes) {
  // Several groups may ask for the same messages.
  if (span.first < run_.first_id) next_offset_ = 0;
  if (span.first < run_.first_id || span.first >= run_.end_id()) find(span.first);
  const std::uint64_t first = span.first - run_.first_id;
  const std::uint64_t last = std::min(first + span.count, run_.count);
  const std::uint32_t start = first == 0 ? 0 : ends_[first - 1];

  RunRecord result = run_;
  result.first_id = span.first;
  result.bytes = 0;
  result_ends_.clear();
  std::uint32_t length = 0;
  for (std::uint64_t i = first; i < last && (i == first || length < max_bytes); ++i) {
    result.bytes += model::message_size(ends_[i] - start - length);
    length = ends_[i] - start;
    result_ends_.push_back(length);
  }
  result.count = result_ends_.size();
  result.messages = run_.messages.substr(start, length);
  return result;
}

void RunReader::find(model::MessageId id) {
  if (const Segment& segment = log_.segment_of(id); &segment != segment_) {
    reader_.emplace(log_.folder.open_reader(segment.name));
    segment_ = &segment;
    next_offset_ = 0;
  }
  const std::vector<Segment::Block>& blocks = segment_->blocks;
  const auto next_block = std::partition_point(
      blocks.begin(), blocks.end(), [&](const Segment::Block& block) { return block.first_id <= id; });
  std::uint64_t offset = next_block == blocks.begin() ? segment_->end : std::prev(next_block)->offset;
  const std::uint64_t block_end = next_block == blocks.end() ? segment_->end : next_block->offset;
  // A sequential reader is likely to continue beyond this block.
  const std::uint64_t read_ahead = offset <= next_offset_ ? RecordReader::scan_bytes / 4 : 0;

  for (offset = std::max(offset, next_offset_); offset < block_end;) {
    const std::optional<Record> record =
        reader_->read(offset, std::clamp(block_end - offset, read_ahead, RecordReader::scan_bytes));
    if (!record) reader_->fail(offset, "a record is damaged");
    offset = next_offset_ = record->end();
    if (record->type != RecordType::run) continue;
    run_ = RunRecord::decode(record->body);
    if (run_.end_id() <= id) continue;

    ends_.clear();
    wire::Reader messages(run_.messages);
    for (wire::Field message; messages.next(message);)
      ends_.push_back(static_cast<std::uint32_t>(messages.position() - run_.messages.data()));
    if (run_.first_id <= id && ends_.size() == run_.count) return;
    break;
  }
  reader_->fail(offset, fmt::format("message {} is missing", id.value));
}

}  // namespace fairlane::storage
