#pragma once

#include "server/transport/frame.hpp"
#include "server/transport/messages.hpp"

namespace fairlane::routing {

// A client's ConsumeRequest as an owner may get it. The owner obeys the fields of transport/lending.hpp, so
// they are dropped here, which gives them as little effect as they have on a single broker.
transport::Decoded<transport::Frame> without_broker_fields(const transport::Rope& request,
                                                           const transport::Frame::Owner& owner);

}  // namespace fairlane::routing
