// How the config file and calls share a queue's weights, quotas and groups. An entry belongs to whichever set
// it last, and the file takes back only its own.
#pragma once

#include "server/model/queue_config.hpp"

namespace fairlane::runtime {

// Turns a patch from the file into one that leaves the entries of calls as they are in `current`.
model::QueuePatch merge_declaration(const model::QueueConfig& current, model::QueuePatch patch);

// What is still the file's once a call's patch has made `after` of `before`.
model::Declared still_declared(const model::QueueConfig& before, const model::QueueConfig& after,
                               const model::QueuePatch& patch);

}  // namespace fairlane::runtime
