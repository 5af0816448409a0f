#pragma once

#include <chrono>
#include <cstdint>

#include "server/model/types.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// Whether a broker could have written the body of this record. A checksum shows only that a record has not
// changed since somebody wrote it, while the readers use its numbers as indexes, in sums and to allocate
// memory. So a record that fails this check counts as damaged.
bool is_valid(const Record& record);

// The number of messages that fit into `bytes`, given that an empty message takes two bytes.
constexpr std::uint64_t most_messages_in(std::uint64_t bytes) { return bytes / 2; }

// Converts nanoseconds since 1970. A wrong clock is not damage, so a time that could overflow is clamped.
model::WallTime stored_time(std::uint64_t nanoseconds);

}  // namespace fairlane::storage
