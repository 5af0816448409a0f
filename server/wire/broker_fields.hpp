// The fields of a Consume call that only brokers send to each other. They are all varints, and broker.proto
// reserves their numbers.
#pragma once

#include <cstdint>

namespace fairlane::wire {

// Of a ConsumeRequest.
inline constexpr std::uint32_t tag_limit_field = 1000;
inline constexpr std::uint32_t parting_field = 1001;

// gRPC does not tell a broker whether its client has half-closed or is gone. It finds out by writing the last
// revocations, and then passes on a half-close or `lost`.
enum class Parting : std::uint8_t { none, undecided, lost };

// Of a ConsumeResponse; see model::Notice.
inline constexpr std::uint32_t starved_field = 1000;
inline constexpr std::uint32_t limited_field = 1001;
inline constexpr std::uint32_t isolating_field = 1002;

}  // namespace fairlane::wire
