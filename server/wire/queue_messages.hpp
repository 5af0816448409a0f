// A queue's config and figures, between protobuf and the core. The runtime checks whether a config makes
// sense.
#pragma once

#include "server/model/queue_config.hpp"
#include "server/model/stats.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {

// These return the refusal, or nothing.
model::Outcome decode_config(const v1::QueueConfig& config, model::QueuePatch& patch);
model::Outcome decode_update(const v1::UpdateQueueRequest& request, model::QueuePatch& patch);

void encode_queue(const model::QueueConfig& config, const model::QueueStats& stats, v1::Queue& queue);
void encode_group(const std::string& queue, const model::GroupStats& group, v1::GroupStats& out);

}  // namespace fairlane::wire
