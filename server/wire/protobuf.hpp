// What the files that use protobuf's generated classes share. Those are slow to compile, so they stay few.
#pragma once

#include <optional>
#include <string_view>

#include <fairlane/v1/broker.pb.h>

#include "server/model/refusal.hpp"
#include "server/model/types.hpp"

namespace fairlane::wire {

using namespace model;

// Each of these returns the refusal, or nothing.
model::Outcome parse(std::string_view bytes, google::protobuf::Message& message);
model::Outcome decode_duration(std::string_view field, const google::protobuf::Duration& duration,
                               model::Duration most, model::Duration& out);
model::Outcome decode_page_size(std::int32_t requested, std::size_t& out);

void encode_duration(model::Duration duration, google::protobuf::Duration& out);

}  // namespace fairlane::wire
