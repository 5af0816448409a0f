#pragma once

#include <string_view>

namespace fairlane::compat {

// Whether a call's status says that a plain HTTP answer ended it, but not which. gRPC 1.83 sometimes reports
// the write that such an answer interrupts in place of its HTTP status. A gRPC server ends no stream with a
// DATA frame.
inline bool has_lost_http_status(std::string_view message) {
  return message.find("stream closure (Data frame with END_STREAM flag received)") != std::string_view::npos;
}

}  // namespace fairlane::compat
