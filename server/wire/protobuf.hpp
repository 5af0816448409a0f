// What the files that use protobuf's generated classes share. Those are slow to compile, so they stay few.
#pragma once

#include <optional>
#include <string_view>

#include <fairlane/v1/broker.pb.h>

#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::wire {

using namespace model;

Outcome parse(std::string_view bytes, google::protobuf::Message& message);
Outcome decode_duration(std::string_view field, const google::protobuf::Duration& duration, Duration most,
                        Duration& out);

// Of one that a broker has encoded.
inline Duration duration_of(const google::protobuf::Duration& duration) {
  return std::chrono::seconds(duration.seconds()) + Duration(duration.nanos());
}
void encode_duration(Duration duration, google::protobuf::Duration& out);

}  // namespace fairlane::wire
