// `fairlaned check` and `fairlaned repair`.
#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "server/model/queue_config.hpp"
#include "server/storage/directory/data_directory.hpp"

namespace fairlane::storage {

// From best to worst. The values are the exit codes.
enum class CheckResult : std::uint8_t { sound, damaged, unknown };

// Takes whole lines.
using Print = std::function<void(const std::string&)>;

CheckResult check_queues(DataDirectory& directory, const Print& print);
// The verdict is on the result. `defaults` is for a queue whose definition is lost.
CheckResult repair_queues(DataDirectory& directory, const model::QueueConfig& defaults, const Print& print);

}  // namespace fairlane::storage
