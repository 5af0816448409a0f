#pragma once

#include <string_view>

namespace fairlane::compat {

// The process ends after a line that is `fatal`. Any thread may call it.
using GrpcLogHandler = void (*)(std::string_view line, bool fatal);

// Sends gRPC's log to `handler`, and no longer to standard error. Call it once, before gRPC is used.
void redirect_grpc_log(GrpcLogHandler handler);

}  // namespace fairlane::compat
