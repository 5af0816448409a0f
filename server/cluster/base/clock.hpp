#pragma once

#include <chrono>

namespace fairlane::cluster {

using Clock = std::chrono::steady_clock;

}  // namespace fairlane::cluster
