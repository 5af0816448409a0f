#include "server/storage/log/segment.hpp"

#include "server/core/base/types.hpp"

namespace fairlane::storage {

void Segment::add(const RunLocation& run) {
  if (blocks.empty() || run.offset - blocks.back().offset >= block_bytes)
    blocks.push_back({run.first_id, run.offset});
  end_id = run.first_id + run.count;
  run_record_bytes += run.length;
  stored += core::stored_bytes(run.count, run.bytes);
}

std::uint64_t Segment::needed_bytes() const {
  const double part = stored == 0 ? 0 : static_cast<double>(live) / static_cast<double>(stored);
  return file_header_size + static_cast<std::uint64_t>(part * static_cast<double>(run_record_bytes)) +
         marker_size;
}

}  // namespace fairlane::storage
