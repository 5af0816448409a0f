#pragma once

#include <absl/status/status.h>

#include "server/config/settings.hpp"

namespace fairlane::transport {

// Tries the address and gives the system's reason if it cannot be bound. gRPC would say only that it
// failed, and is content if one of a name's addresses works while another broker holds the rest.
absl::Status check_can_listen(const config::Address& address);

}  // namespace fairlane::transport
