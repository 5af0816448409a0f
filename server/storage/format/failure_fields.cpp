#include "server/storage/format/failure_fields.hpp"

#include <algorithm>
#include <vector>

#include <fairlane/storage/v1/records.pb.h>

#include "common/fields.hpp"
#include "common/text.hpp"

namespace fairlane::storage {
namespace {

// More than the broker accepts for the reason of a nack.
constexpr std::size_t max_stored_reason_bytes = 1024;

}  // namespace

void FailureWriter::add(const core::Span& span, LogTime retry_at, std::string_view reason) {
  for (const std::uint64_t number : {span.first.value, span.count, std::uint64_t{span.failures}})
    wire::pack(spans_, number);
  wire::pack(details_, nanoseconds_of(retry_at));
  if (reason.empty()) return wire::pack(details_, 0);
  const auto [entry, is_new] = reason_numbers_.try_emplace(reason, reason_numbers_.size() + 1);
  if (is_new) wire::put(reasons_, v1::GroupState::kFailureReasonsFieldNumber, reason);
  wire::pack(details_, entry->second);
}

void FailureWriter::finish(std::string& fields) const {
  wire::put(fields, v1::GroupState::kFailuresFieldNumber, spans_);
  wire::put(fields, v1::GroupState::kFailureDetailsFieldNumber, details_);
  fields += reasons_;
}

bool read_failures(std::string_view fields, const std::function<void(StoredFailure)>& visit) {
  const wire::Fields group(fields);
  const std::string_view spans = group.bytes(v1::GroupState::kFailuresFieldNumber);
  if (spans.empty()) return true;
  std::vector<std::string_view> reasons{""};
  wire::for_each_entry(fields, v1::GroupState::kFailureReasonsFieldNumber,
                       [&](std::string_view reason) { reasons.push_back(reason); });
  bool valid = std::ranges::all_of(reasons, [](std::string_view reason) {
    return reason.size() <= max_stored_reason_bytes && is_utf8(reason);
  });
  wire::Reader details(group.bytes(v1::GroupState::kFailureDetailsFieldNumber));
  wire::for_each_tuple<3>(spans, [&](const auto& span) {
    const auto [first_id, count, failures] = span;
    std::uint64_t retry_at = 0;
    std::uint64_t reason = 0;
    // Version 1 has no details.
    if (!details.next_varint(retry_at) || !details.next_varint(reason)) retry_at = reason = 0;
    valid &= reason < reasons.size();
    if (!valid) return;
    const core::Span failed{{first_id}, count, static_cast<std::uint32_t>(failures)};
    visit({failed, log_time(retry_at), std::string(reasons[reason])});
  });
  return valid;
}

}  // namespace fairlane::storage
