#pragma once

#include <cstdint>
#include <functional>

#include "server/model/types.hpp"
#include "server/routing/leg.hpp"

namespace fairlane::routing {

// Gives the tag for the first of these, as a partition has them.
using Retag = std::function<model::Tag(model::TagRange tags)>;

// Appends an encoded Delivery of a partition to a response, with the ids that clients see. Without `retag`
// its tags stay. Its messages are not copied.
void append_delivery(Frame& response, const Rope& delivery, const Frame::Owner& owner,
                     std::uint32_t partition, const Retag& retag = nullptr);

}  // namespace fairlane::routing
