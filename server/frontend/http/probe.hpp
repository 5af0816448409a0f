#pragma once

#include <absl/status/status.h>

#include "server/config/settings.hpp"

namespace fairlane::frontend {

// Asks /readyz of the broker on this machine whose HTTP port listens at `address`, with or without TLS.
absl::Status probe(config::Address address);

}  // namespace fairlane::frontend
