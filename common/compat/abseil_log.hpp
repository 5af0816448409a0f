#pragma once

namespace fairlane::compat {

// Keeps Abseil's log, which newer releases of gRPC and Protobuf write to, off standard error. It does nothing
// with an Abseil that has no log.
void detach_abseil_log_from_stderr();

}  // namespace fairlane::compat
