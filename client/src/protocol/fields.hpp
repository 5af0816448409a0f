// The field numbers of broker.proto that the message path encodes and decodes by itself.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/wire.hpp"

namespace fairlane::detail::fields {

// clang-format off
struct Message         { enum : std::uint8_t { payload = 1, headers }; };
struct MapEntry        { enum : std::uint8_t { key = 1, value }; };
struct Batch           { enum : std::uint8_t { source = 1, delay, messages = 15 }; };
struct PublishRequest  { enum : std::uint8_t { queue = 1, batches, producer_id, sequence }; };
struct PublishResponse { enum : std::uint8_t { confirmed_requests = 1, partly_stored_messages = 4 }; };
struct Subscribe       { enum : std::uint8_t { queue = 1, group, max_in_flight, max_in_flight_per_source,
                                               revoke_nacked, name }; };
struct TagRange        { enum : std::uint8_t { first = 1, count }; };
struct Nack            { enum : std::uint8_t { tags = 1, retry_after, reason }; };
struct ConsumeRequest  { enum : std::uint8_t { subscribe = 1, acks, nacks, extensions, max_in_flight, release }; };
struct Release         { enum : std::uint8_t { keep = 1 }; };
struct ConsumeResponse { enum : std::uint8_t { deliveries = 1, revoked, ack_timeout, released_below }; };
struct Delivery        { enum : std::uint8_t { client = 1, source, first_tag, first_id, attempt, publish_time,
                                               redelivered, messages = 15 }; };
// Both Duration and Timestamp.
struct Seconds         { enum : std::uint8_t { seconds = 1, nanos }; };
// clang-format on

constexpr std::uint32_t bytes(std::uint32_t number) { return wire::key(number, wire::Type::bytes); }
constexpr std::uint32_t varint(std::uint32_t number) { return wire::key(number, wire::Type::varint); }

inline std::string varint_field(std::uint32_t number, std::uint64_t value) {
  std::array<char, 2 * wire::max_varint_size> buffer{};
  return {buffer.data(), wire::put_varint_field(buffer.data(), number, value)};
}

inline std::string bytes_field(std::uint32_t number, std::string_view value) {
  std::string field(wire::bytes_field_size(value.size()), '\0');
  wire::put_bytes_field(field.data(), number, value);
  return field;
}

// The duration must not be negative.
inline std::string duration_field(std::uint32_t number, std::chrono::milliseconds duration) {
  const auto millis = static_cast<std::uint64_t>(duration.count());
  return bytes_field(number, varint_field(Seconds::seconds, millis / 1000) +
                                 varint_field(Seconds::nanos, millis % 1000 * 1'000'000));
}

// Of a Duration, or of a Timestamp since the epoch.
inline std::chrono::nanoseconds decode_seconds(std::string_view encoded) {
  std::uint64_t seconds = 0;
  std::uint64_t nanos = 0;
  wire::Reader reader(encoded);
  for (wire::Field field; reader.next(field);) {
    if (field.key == varint(Seconds::seconds)) seconds = field.varint;
    if (field.key == varint(Seconds::nanos)) nanos = field.varint;
  }
  return std::chrono::nanoseconds(static_cast<std::int64_t>(seconds * 1'000'000'000 + nanos));
}

}  // namespace fairlane::detail::fields
