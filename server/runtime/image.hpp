// All that a memory queue holds, as bytes for the broker that it moves to.
#pragma once

#include <string>
#include <string_view>

#include "server/core/queue.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

std::string take_image(const core::Queue& queue, const model::Now& now);
// Call it before any other command for the queue.
void load_image(std::string_view image, core::Queue& queue, const NodeMemory& memory, const model::Now& now);

}  // namespace fairlane::runtime
