// What consumers get, apart from the ConsumeResponses that a ResponseQueue encodes.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "server/model/consuming.hpp"

namespace fairlane::wire {

// Names and values.
using Metadata = std::vector<std::pair<std::string, std::string>>;

// The initial metadata of a Consume call.
Metadata encode(const model::notice::Subscribed& subscribed);
model::notice::Subscribed decode_subscribed(const Metadata& metadata);

// Passes another broker's ConsumeResponse to the listener, and returns whether that is full afterwards. It
// copies no message.
model::ConsumeListener::Flow decode_consume_response(model::Frame response, model::ConsumeListener& listener);

// A PullResponse, or without a receipt a PeekResponse.
model::Frame encode(const model::Pulled& pulled);
model::Pulled decode_pulled(model::Frame response);

}  // namespace fairlane::wire
