// `fairlaned check` and `fairlaned repair`.
#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "server/model/queue_config.hpp"
#include "server/storage/directory/data_directory.hpp"

namespace fairlane::storage {

// Ordered from best to worst. The values are the exit codes of the two commands.
enum class CheckResult : std::uint8_t { sound, damaged, unknown };

// Receives one or more whole lines of output.
using Print = std::function<void(const std::string&)>;

CheckResult check_queues(DataDirectory& directory, const Print& print);
// Returns the state after the repair. `defaults` is used for a queue whose definition is lost.
CheckResult repair_queues(DataDirectory& directory, const model::QueueConfig& defaults, const Print& print);

}  // namespace fairlane::storage
