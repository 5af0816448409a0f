#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace fairlane::detail {

// The cause and the cure, if gRPC's `message` says that the answer was plain HTTP. The broker's never is.
std::optional<std::string> explain_proxy_answer(std::string_view message, std::string_view server);

}  // namespace fairlane::detail
