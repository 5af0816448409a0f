#pragma once

#include <chrono>
#include <cstdint>

#include "server/model/types.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// Whether a broker could have written this body. A checksum shows only that a record is as somebody wrote it,
// and the readers index, add and allocate by its numbers. So one that fails here counts as damaged.
bool is_valid(const Record& record);

// An empty message takes two bytes.
constexpr std::uint64_t most_messages_in(std::uint64_t bytes) { return bytes / 2; }

// From nanoseconds since 1970. A wrong clock is no damage, so a time too far off to calculate with is moved.
model::WallTime stored_time(std::uint64_t nanoseconds);

}  // namespace fairlane::storage
