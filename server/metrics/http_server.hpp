#pragma once

#include <functional>
#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "server/config/settings.hpp"

namespace boost::asio {
class io_context;
}

namespace fairlane::metrics {

// Answers GET /metrics with what `scrape` returns, for as long as `context` runs. The result is the address
// with the port that was really bound.
absl::StatusOr<config::Address> serve_http(boost::asio::io_context& context, config::Address address,
                                           std::function<std::string()> scrape);

}  // namespace fairlane::metrics
