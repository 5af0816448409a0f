// Encodes and decodes the failed attempts in a GroupState of records.proto.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include <absl/container/flat_hash_map.h>

#include "server/core/base/span_list.hpp"
#include "server/storage/format/log_clock.hpp"

namespace fairlane::storage {

// Consecutive messages that have failed equally often, and share a retry time and a reason.
struct StoredFailure {
  core::Span span;
  // Zero if they have no retry time.
  LogTime retry_at;
  std::string reason;
};

class FailureWriter {
 public:
  // `reason` must stay valid until finish().
  void add(const core::Span& span, LogTime retry_at, std::string_view reason);
  // Appends the failures to the encoded fields of a group.
  void finish(std::string& fields) const;

 private:
  std::string spans_;
  std::string details_;
  std::string reasons_;
  // Many messages tend to fail for the same reason, so each reason is stored once. Numbers start at 1.
  absl::flat_hash_map<std::string_view, std::uint64_t> reason_numbers_;
};

// Calls `visit` for each failure in the encoded fields of a group. Returns false if they are invalid.
bool read_failures(std::string_view fields, const std::function<void(StoredFailure)>& visit);

}  // namespace fairlane::storage
