#pragma once

#include <optional>
#include <vector>

#include "server/core/refusal.hpp"
#include "server/core/types.hpp"

namespace fairlane::core {

// Refuses a settlement that names a tag from `next_tag` on.
std::optional<Refusal> check_issued(Tag next_tag, const Settlement& settlement);
// Ranges that overlap would have the same messages walked again and again.
std::vector<TagRange> without_overlaps(std::vector<TagRange> ranges);

}  // namespace fairlane::core
