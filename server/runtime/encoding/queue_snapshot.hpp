// A snapshot is everything that a memory queue holds, encoded for the broker that the queue moves to.
#pragma once

#include <string>
#include <string_view>

#include "server/core/queue.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

std::string export_snapshot(const core::Queue& queue, const model::Now& now);
// Call this before the queue runs any other command.
void import_snapshot(std::string_view snapshot, core::Queue& queue, const NodeMemory& memory,
                     const model::Now& now);

}  // namespace fairlane::runtime
