#pragma once

#include <absl/status/status.h>

#include "server/access/security.hpp"
#include "server/config/settings.hpp"
#include "server/runtime/placement/plan.hpp"

namespace fairlane {

// Runs the broker until SIGTERM or SIGINT. An error says why it could not start; a bad setting is an invalid
// argument.
absl::Status serve(const config::Settings& settings, const runtime::Plan& plan, access::Security security);

}  // namespace fairlane
