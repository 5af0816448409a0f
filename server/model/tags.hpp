#pragma once

#include <optional>
#include <vector>

#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::model {

// Refuses a settlement that names a tag from `next_tag` on.
Outcome check_issued(Tag next_tag, const Settlement& settlement);
// Ranges that overlap would have the same messages walked again and again.
std::vector<TagRange> without_overlaps(std::vector<TagRange> ranges);
// The issued tags that are in none of the ranges, in order.
std::vector<TagRange> issued_except(Tag next_tag, std::vector<TagRange> ranges);

}  // namespace fairlane::model
