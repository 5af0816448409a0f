#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "server/storage/format/run_record.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Reads stored messages by id, and is fastest when the ids ascend. It must not be used after the segments of
// the log have changed.
class RunReader {
 public:
  explicit RunReader(Log& log) : log_(log) {}

  // Returns the first messages of `span`. It stops at the end of their record, or after the message that
  // reaches `max_bytes`. The result and ends() are valid until the next call.
  RunRecord read(const core::Span& span, std::uint64_t max_bytes = UINT64_MAX);
  // The offset at which each message ends in the last result's `messages`.
  std::span<const std::uint32_t> ends() const { return result_ends_; }

 private:
  // Loads the run that holds `id` into `run_` and `ends_`.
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
