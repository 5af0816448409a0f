#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "server/storage/format/run_record.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Reads stored messages by their ids, best in rising order. It may not outlive a
// change to the log's segments.
class RunReader {
 public:
  explicit RunReader(Log& log) : log_(log) {}

  // The first messages of `span`, as far as they are in one record, up to the one that reaches `max_bytes`.
  // The result and ends() are valid until the next call.
  RunRecord read(const core::Span& span, std::uint64_t max_bytes = UINT64_MAX);
  // Where each message of the last result ends.
  std::span<const std::uint32_t> ends() const { return result_ends_; }

 private:
  void find(model::MessageId id);

  Log& log_;
  const Segment* segment_ = nullptr;
  std::optional<RecordReader> reader_;
  std::uint64_t next_offset_ = 0;
  RunRecord run_;
  std::vector<std::uint32_t> ends_;
  std::vector<std::uint32_t> result_ends_;
};

}  // namespace fairlane::storage
