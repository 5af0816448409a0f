#pragma once

#include <string>

#include "tests/bench/brokers/run.hpp"

namespace fairlane::bench {

// Returns the figures as the members of a JSON object. Throws if a system fails, or loses, repeats or
// reorders a message.
std::string measure(const Run& run);

}  // namespace fairlane::bench
