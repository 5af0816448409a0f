// What the targets hold our parsers against.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include <fairlane/v1/broker.pb.h>

#include "common/compat/protobuf_log.hpp"
#include "tests/fuzz/expect.hpp"
#include "tests/fuzz/raw_fields.hpp"

namespace fairlane::fuzz {

inline bool protobuf_parses(std::string_view bytes, google::protobuf::Message& message) {
  // It would log each string that is not UTF-8.
  [[maybe_unused]] static const bool silent = compat::silence_protobuf_log();
  return message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

// For bytes that protobuf has parsed as `type`: whether they use one of the three liberties that its C++
// runtime allows and wire::Reader does not.
inline bool takes_liberties(std::string_view bytes, const google::protobuf::Descriptor& type) {
  int open_groups = 0;
  while (const auto field = take_field(bytes)) {
    open_groups += field->type == RawField::group ? 1 : field->type == RawField::group_end ? -1 : 0;
    if (field->overflows || open_groups > 32) return true;
    if (open_groups > 0 || field->type != RawField::bytes) continue;
    const auto* known = type.FindFieldByNumber(static_cast<int>(field->number));
    if (known != nullptr && known->message_type() != nullptr &&
        takes_liberties(field->contents, *known->message_type()))
      return true;
  }
  return false;
}

using Headers = std::map<std::string, std::string>;

inline Headers headers_of(const v1::Message& message) {
  Headers headers;
  for (const auto& [name, value] : message.headers()) headers[name] = value;
  return headers;
}

// The rules of docs/reference/api.md.
inline bool is_queue_name(std::string_view name) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-";
  return !name.empty() && name.size() <= 200 && name[0] != '.' && name[0] != '-' &&
         name.find_first_not_of(allowed) == std::string_view::npos;
}

inline bool is_within(const google::protobuf::Duration& duration, std::int64_t most_seconds) {
  return duration.seconds() >= 0 && duration.nanos() >= 0 && duration.nanos() < 1'000'000'000 &&
         std::pair(duration.seconds(), duration.nanos()) <= std::pair(most_seconds, 0);
}

// Of a Duration or a Timestamp. It wraps where it would overflow.
template <class Time>
std::int64_t nanos_of(const Time& time) {
  return static_cast<std::int64_t>(static_cast<std::uint64_t>(time.seconds()) * 1'000'000'000 +
                                   static_cast<std::uint64_t>(time.nanos()));
}

}  // namespace fairlane::fuzz
