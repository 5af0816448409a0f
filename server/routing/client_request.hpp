#pragma once

#include "server/model/frame.hpp"
#include "server/wire/messages.hpp"

namespace fairlane::routing {

// A client's ConsumeRequest as an owner may get it. The owner obeys the fields of transport/lending.hpp, so
// they are dropped here, which gives them as little effect as they have on a single broker.
frontend::Decoded<model::Frame> without_broker_fields(const model::Rope& request,
                                                      const model::Frame::Owner& owner);

}  // namespace fairlane::routing
