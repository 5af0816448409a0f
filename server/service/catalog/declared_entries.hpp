// How the config file and calls share a queue's weights, quotas and groups. An entry belongs to whichever set
// it last, and the file takes back only its own.
#pragma once

#include "server/model/queue_config.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

// Turns a patch from the file into one that leaves the entries of calls as they are in `current`.
QueuePatch merge_declaration(const QueueConfig& current, QueuePatch patch);

// What is still the file's once a call's patch has made `after` of `before`.
Declared still_declared(const QueueConfig& before, const QueueConfig& after, const QueuePatch& patch);

}  // namespace fairlane::service
