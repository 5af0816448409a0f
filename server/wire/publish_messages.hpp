// PublishResponses, and PublishRequests for another broker. PublishScanner reads the requests.
#pragma once

#include <span>
#include <string_view>

#include "server/model/publish_request.hpp"

namespace fairlane::wire {

model::Frame encode(const model::PublishTotals& totals);
model::PublishTotals decode_totals(std::string_view response);

// With only these of its batches. It copies no large stretch of messages.
model::Frame encode(const model::PublishRequestRef& request,
                    std::span<const model::PublishRequest::Batch> batches);

}  // namespace fairlane::wire
