// Conversions between a publish request as it arrives and the runs that the core stores.
#pragma once

#include <span>
#include <string>

#include "server/core/admission/publisher.hpp"
#include "server/model/publish_request.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

// Copies these batches of the request into runs. That frees the network's buffers, and puts the messages on
// the NUMA node of their shard.
core::Publication to_publication(const model::PublishRequest& request,
                                 std::span<const model::PublishRequest::Batch> batches,
                                 std::string_view default_source, const NodeMemory& memory);
// The request shares the publication's runs, so no message is copied.
model::PublishRequestRef to_request(std::string queue, core::Publication publication);

}  // namespace fairlane::runtime
