#include "server/model/tags.hpp"

#include <algorithm>

#include <fmt/core.h>

namespace fairlane::model {
namespace {

Outcome check_range(Tag next_tag, std::string_view action, TagRange tags) {
  const bool issued = tags.first >= Tag{1} && tags.first < next_tag && tags.count <= next_tag - tags.first;
  if (issued || tags.count == 0) return std::nullopt;
  return Refusal{
      Reason::unknown_tag,
      fmt::format("the {} of {} tag(s) from {} names a tag that was never issued: tags count from 1, and "
                  "this stream has had {}",
                  action, tags.count, tags.first.value, next_tag.value - 1)};
}

}  // namespace

Outcome check_issued(Tag next_tag, const Settlement& settlement) {
  for (const TagRange tags : settlement.acks) {
    if (auto refusal = check_range(next_tag, "ack", tags)) return refusal;
  }
  for (const Nack& nack : settlement.nacks) {
    if (auto refusal = check_range(next_tag, "nack", nack.tags)) return refusal;
  }
  for (const TagRange tags : settlement.extensions) {
    if (auto refusal = check_range(next_tag, "extension", tags)) return refusal;
  }
  if (!settlement.release_except) return std::nullopt;
  for (const TagRange tags : *settlement.release_except) {
    if (auto refusal = check_range(next_tag, "keeping", tags)) return refusal;
  }
  return std::nullopt;
}

std::vector<TagRange> without_overlaps(std::vector<TagRange> ranges) {
  std::sort(ranges.begin(), ranges.end(),
            [](TagRange one, TagRange other) { return one.first < other.first; });
  Tag covered;
  for (TagRange& tags : ranges) {
    if (tags.count == 0) continue;
    const Tag end = std::max(covered, tags.end());
    tags.first = std::max(covered, tags.first);
    tags.count = end - tags.first;
    covered = end;
  }
  return ranges;
}

std::vector<TagRange> issued_except(Tag next_tag, std::vector<TagRange> ranges) {
  std::vector<TagRange> gaps;
  Tag first{1};
  for (const TagRange tags : without_overlaps(std::move(ranges))) {
    if (tags.count == 0) continue;
    if (first < tags.first) gaps.push_back({first, tags.first - first});
    first = tags.end();
  }
  if (first < next_tag) gaps.push_back({first, next_tag - first});
  return gaps;
}

}  // namespace fairlane::model
