#pragma once

#include <functional>
#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "server/access/security.hpp"
#include "server/config/settings.hpp"
#include "server/frontend/http/routes.hpp"

namespace boost::asio {
class io_context;
}

namespace fairlane::frontend {

// Serves the metrics, the probes and the status page for as long as `context` runs. `security` is read for
// each request. The result is the address with the port that was really bound.
absl::StatusOr<config::Address> serve_http(boost::asio::io_context& context, const config::Settings& settings,
                                           const access::Security& security, Sources sources);

}  // namespace fairlane::frontend
