#include "server/storage/format/failure_fields.hpp"

#include <algorithm>
#include <vector>

#include "common/fields.hpp"
#include "common/text.hpp"

namespace fairlane::storage {
namespace {

constexpr std::uint32_t spans_field = 4;
constexpr std::uint32_t details_field = 10;
constexpr std::uint32_t reason_field = 11;
// Above what the transport lets through.
constexpr std::size_t max_stored_reason_bytes = 1024;

}  // namespace

void FailureWriter::add(const core::Span& span, LogTime retry_at, std::string_view reason) {
  for (const std::uint64_t number : {span.first.value, span.count, std::uint64_t{span.failures}})
    wire::pack(spans_, number);
  wire::pack(details_, nanoseconds_of(retry_at));
  if (reason.empty()) return wire::pack(details_, 0);
  const auto [entry, is_new] = reason_numbers_.try_emplace(reason, reason_numbers_.size() + 1);
  if (is_new) wire::put(reasons_, reason_field, reason);
  wire::pack(details_, entry->second);
}

void FailureWriter::finish(std::string& fields) const {
  wire::put(fields, spans_field, spans_);
  wire::put(fields, details_field, details_);
  fields += reasons_;
}

bool read_failures(std::string_view fields, const std::function<void(StoredFailure)>& visit) {
  const wire::Fields group(fields);
  if (group.bytes(spans_field).empty()) return true;
  std::vector<std::string_view> reasons{""};
  wire::for_each_entry(fields, reason_field, [&](std::string_view reason) { reasons.push_back(reason); });
  bool possible = std::ranges::all_of(reasons, [](std::string_view reason) {
    return reason.size() <= max_stored_reason_bytes && is_utf8(reason);
  });
  wire::Reader details(group.bytes(details_field));
  wire::for_each_tuple<3>(group.bytes(spans_field), [&](const auto& span) {
    std::uint64_t retry_at = 0;
    std::uint64_t reason = 0;
    // Version 1 has no details.
    if (!details.next_varint(retry_at) || !details.next_varint(reason)) retry_at = reason = 0;
    possible &= reason < reasons.size();
    if (possible)
      visit({{{span[0]}, span[1], static_cast<std::uint32_t>(span[2])},
             log_time(retry_at),
             std::string(reasons[reason])});
  });
  return possible;
}

}  // namespace fairlane::storage
