#pragma once

#include <absl/status/statusor.h>

#include <string>
#include <vector>

#include "server/config/table.hpp"

namespace fairlane::config {

// The assignments of a TOML file, in the order of its lines.
absl::StatusOr<std::vector<Assignment>> read_file(const std::string& path);

}  // namespace fairlane::config
