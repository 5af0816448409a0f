// The failures in a snapshot or a commit. docs/internals/storage-format.md describes the fields.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include <absl/container/flat_hash_map.h>

#include "server/core/span_list.hpp"
#include "server/storage/format/log_clock.hpp"

namespace fairlane::storage {

struct StoredFailure {
  core::Span span;
  // Zero for none.
  LogTime retry_at;
  std::string reason;
};

class FailureWriter {
 public:
  // The reason has to last until finish().
  void add(const core::Span& span, LogTime retry_at, std::string_view reason);
  // Appends to the fields of a group.
  void finish(std::string& fields) const;

 private:
  std::string spans_;
  std::string details_;
  std::string reasons_;
  // From 1. Many messages tend to fail for one reason.
  absl::flat_hash_map<std::string_view, std::uint64_t> reason_numbers_;
};

// False if a broker cannot have written them.
bool read_failures(std::string_view fields, const std::function<void(StoredFailure)>& visit);

}  // namespace fairlane::storage
