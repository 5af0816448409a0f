// A queue's config and figures, between protobuf and the core. The runtime checks whether a config makes
// sense.
#pragma once

#include "server/core/queue_config.hpp"
#include "server/core/stats.hpp"
#include "server/transport/protobuf.hpp"

namespace fairlane::transport {

// These return the refusal, or nothing.
std::optional<core::Refusal> decode_config(const v1::QueueConfig& config, core::QueuePatch& patch);
std::optional<core::Refusal> decode_update(const v1::UpdateQueueRequest& request, core::QueuePatch& patch);

void encode_queue(const core::QueueConfig& config, const core::QueueStats& stats, v1::Queue& queue);
void encode_group(const std::string& queue, const core::GroupStats& group, v1::GroupStats& out);

}  // namespace fairlane::transport
