#pragma once

#include "client/cli/base/commands.hpp"
#include "client/cli/bench/load.hpp"

namespace fairlane::cli {

// `fairlane bench`: runs the load and prints its throughput.
Exit bench(const Globals& globals, const Load& load);

}  // namespace fairlane::cli
