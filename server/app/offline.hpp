#pragma once

#include "server/config/load.hpp"

namespace fairlane {

// Runs `fairlaned check` or `fairlaned repair`, and returns its exit code.
int run_offline(config::Action action, const config::Settings& settings);

}  // namespace fairlane
