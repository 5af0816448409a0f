// All that a memory queue holds, as bytes for the broker that it moves to.
#pragma once

#include <string>
#include <string_view>

#include "server/core/queue.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

std::string export_snapshot(const core::Queue& queue, const model::Now& now);
// Call it before any other command for the queue.
void import_snapshot(std::string_view snapshot, core::Queue& queue, const NodeMemory& memory,
                     const model::Now& now);

}  // namespace fairlane::runtime
