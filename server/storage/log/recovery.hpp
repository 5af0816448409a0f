#pragma once

#include <string>

#include "server/core/durability/journal.hpp"
#include "server/storage/directory/data_directory.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

struct RecoveredLog {
  Log log;
  core::Recovered contents;
};

// Reads a queue's head and the indexes of its other segments, cuts off a torn tail and syncs what remains. If
// it finds damage, it throws and changes nothing.
RecoveredLog recover(DataDirectory& directory, const QueueFolder& folder, const model::QueueConfig& config);

}  // namespace fairlane::storage
