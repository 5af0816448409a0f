// How the config file and calls share a queue's weights, quotas and groups. An entry belongs to whichever set
// it last, and the file takes back only its own.
#pragma once

#include "server/core/queue_config.hpp"

namespace fairlane::runtime {

// Turns a patch from the file into one that leaves the entries of calls as they are in `current`.
core::QueuePatch merge_declaration(const core::QueueConfig& current, core::QueuePatch patch);

// What is still the file's once a call's patch has made `after` of `before`.
core::Declared still_declared(const core::QueueConfig& before, const core::QueueConfig& after,
                              const core::QueuePatch& patch);

}  // namespace fairlane::runtime
