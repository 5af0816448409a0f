#pragma once

#include <fairlane/admin.hpp>

#include <string>

namespace fairlane::cli {

// One sentence on why a group's consumers are idle, or why its messages wait. `group` has all its consumers.
std::string diagnose(const ConsumerPage& group, Ordering ordering);

}  // namespace fairlane::cli
