// The rules for the names and durations in requests. Each check returns the refusal, or nothing.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::model {

inline constexpr std::size_t max_label_length = 512;

// For a queue or a group; `kind` says which.
Outcome check_name(std::string_view kind, std::string_view name);
Outcome check_client_name(std::string_view name);
// For a source or a consumer, whose names are free text.
Outcome check_label(std::string_view kind, std::string_view name);
Outcome check_producer(std::string_view id, std::uint64_t sequence);
// From the two fields of protobuf's Duration.
Outcome check_duration(std::string_view field, std::int64_t seconds, std::int64_t nanos, Duration most,
                       Duration& out);

// The setting may allow less than these rules do. It applies where a name is new.
Outcome check_length(std::string_view kind, std::string_view name, std::size_t most);

}  // namespace fairlane::model
