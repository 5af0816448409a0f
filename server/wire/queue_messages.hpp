// A queue's config and figures, between protobuf and the model. The service checks whether a config makes
// sense.
#pragma once

#include "server/model/descriptions.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {

Outcome decode_config(const v1::QueueConfig& config, QueuePatch& patch);
Outcome decode_update(const v1::UpdateQueueRequest& request, QueuePatch& patch);

void encode(const QueueDescription& queue, v1::Queue& out);
void encode(const std::string& queue, const GroupStats& group, v1::GroupStats& out);
void encode(const std::string& queue, std::uint32_t partition, const Placement& placement,
            v1::Placement& out);
void encode(const std::string& queue, const std::vector<Placement>& placements,
            google::protobuf::RepeatedPtrField<v1::Placement>& out);

// What another broker has said of a partition. They give only the figures that the messages have.
QueueStats decode(const v1::Queue& queue);
GroupStats decode(const v1::GroupStats& group);

}  // namespace fairlane::wire
